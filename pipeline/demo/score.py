"""What the filter made of faults that are known, since they were planted."""

import polars as pl

from pipeline.simulate.market import PLANTED_FAULTS, PLANTED_MOVES
from pipeline.simulate.planting import GOOD

_WIDTHS = (6, 9, 10, 7, 9, 10, 7)
_FAULT, _ACCEPTED = pl.col("fault"), pl.col("accepted")
_IS_RESTORED = (
    _ACCEPTED
    & (pl.col("correction") != "none")
    & ((pl.col("bid") / pl.col("true_bid") - 1).abs() < 1e-6)
    & ((pl.col("ask") / pl.col("true_ask") - 1).abs() < 1e-6)
).fill_null(False)


def score(realtime: pl.DataFrame, historical: pl.DataFrame) -> list[str]:
    """A table of each kind of fault in both modes, and what happened to the good ticks."""
    both = _by_fault(realtime).join(_by_fault(historical), on=["fault", "ticks"]).sort("fault")
    heads = "   caught corrected missed"
    lines = [
        f"{'':20}{'in real time':>26}{'with hindsight':>26}",
        f"{'fault':14}{'ticks':>6}{heads * 2}",
    ]
    for fault, *counts in [*both.rows(), ("all", *both.drop("fault").sum().row(0))]:
        cells = "".join(f"{n:{width}}" for n, width in zip(counts, _WIDTHS, strict=True))
        lines.append(f"{fault.replace('_', ' '):14}{cells}")

    lines.append("")
    for what, labels in (("good ticks", [GOOD]), ("ticks in true moves", PLANTED_MOVES)):
        at_once = realtime.filter(_FAULT.is_in(labels))["accepted"].not_()
        in_the_end = historical.filter(_FAULT.is_in(labels))["accepted"].not_()
        if len(at_once):
            lines.append(
                f"Of {len(at_once):,} {what}, {at_once.sum() / len(at_once):.2%} were rejected in "
                f"real time and {in_the_end.sum() / len(in_the_end):.2%} with hindsight."
            )
    return lines


def _by_fault(verdicts: pl.DataFrame) -> pl.DataFrame:
    return (
        verdicts.filter(_FAULT.is_in(PLANTED_FAULTS))
        .group_by("fault")
        .agg(
            ticks=pl.len(),
            caught=(~_ACCEPTED).sum(),
            corrected=_IS_RESTORED.sum(),
            missed=(_ACCEPTED & ~_IS_RESTORED).sum(),
        )
    )
