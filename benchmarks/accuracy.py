"""Accuracy on the simulated market, beside a rolling median at its best setting.

Where real series lie beside the checkout, also what is rejected of them as they are.
"""

import itertools

import polars as pl

from benchmarks.trials import MODES, Trial, average, real_series, simulated
from pipeline import clean
from pipeline.compiled import Array
from pipeline.simulate import FAULTS

SEEDS = (101, 102, 103)  # none of which the calibration has seen
WIDTHS = (11, 21, 51, 101, 301)
DEVIATIONS = (4.5, 7.5, 15, 30)
FLOORS = (2, 5, 10, 20)  # price steps added to the band


def hampel(trial: Trial, mode: str, width: int, deviations: float, floor: int) -> Array:
    """Accept a legal quote whose sides lie within a band around their rolling medians."""

    def median(column: pl.Expr) -> pl.Expr:
        return column.rolling_median(width, min_samples=1, center=mode == "historical")

    quotes = pl.DataFrame(trial.ticks["values"][:, :2], ["bid", "ask"], nan_to_null=True)
    moves = pl.Series(trial.truth[:, 0]).diff().abs()
    step = moves.filter(moves > 1e-9).min()
    is_near = [
        (off := (side - median(side)).abs()) <= deviations * median(off) + floor * step
        for side in (pl.col("bid"), pl.col("ask"))
    ]
    is_legal = (pl.col("bid") > 0) & (pl.col("ask") >= pl.col("bid"))
    return (
        quotes.select(pl.all_horizontal(is_legal, *is_near).fill_null(False)).to_series().to_numpy()
    )


def best_hampel(trials: list[Trial], mode: str) -> dict[str, float]:
    """Its score at the one setting that suits these very trials best."""
    scores = (
        average([trial.score(hampel(trial, mode, *setting)) for trial in trials])
        for setting in itertools.product(WIDTHS, DEVIATIONS, FLOORS)
    )
    return min(scores, key=lambda score: score["loss"])


def show_untouched(name: str, ticks: pl.DataFrame) -> None:
    """The % that are invalid in themselves, and the % of the rest that each mode rejects."""
    reasons = [clean(ticks, mode=mode)["reason"] for mode in ("realtime", "historical")]
    is_valid = ~reasons[0].is_in(["missing", "out_of_domain", "crossed"])
    invalid, *rejected = (
        100 * rows.sum() / len(rows)
        for rows in (~is_valid, *(each.filter(is_valid) != "ok" for each in reasons))
    )
    shares = ", ".join(f"{share:.2f}% {mode}" for mode, share in zip(MODES, rejected, strict=True))
    print(f"{name:28}{len(ticks):8,} ticks, {invalid:.2f}% invalid; of the rest {shares}")


def main() -> None:
    trials = [trial for seed in SEEDS for trial in simulated(seed, 30_000)]
    columns = ("loss", "missed", "false", *FAULTS)
    print(f"{'':32}" + "".join(f"{column:>12}" for column in columns))
    for mode in MODES:
        rows = {
            preset: average([trial.score_filter({"preset": preset})[mode] for trial in trials])
            for preset in ("standard", "tolerant", "strict")
        }
        for name, row in (rows | {"rolling median": best_hampel(trials, mode)}).items():
            print(f"{mode:12}{name:20}" + "".join(f"{row[column]:12.2f}" for column in columns))
    for name, ticks in real_series().items():
        show_untouched(name, ticks)


if __name__ == "__main__":
    main()
