"""`pipeline.score`: what the filter misses and harms on a user's own ticks."""

from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl
from scipy.optimize import isotonic_regression
from tqdm import tqdm

from pipeline.cleaning.cleaner import Cleaner
from pipeline.cleaning.saved_verdicts import raw_ticks
from pipeline.cleaning.summary import Summary
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.files import ReadOptions, TickReader
from pipeline.frames.inputs import Config, as_settings, open_ticks
from pipeline.quality.trials import LEAST_TICKS, MODES, collect, judge, planted, segments
from pipeline.report.score import score_lines
from pipeline.simulate.planting import FAULTS, Trial, average, best_rolling_median
from pipeline.simulate.planting.series import Series

USUAL_TRIAL_TICKS = 300_000
SWEEP_TRIAL_TICKS = 700_000

_SWEEP_SIZES = (1.0, 400.0)  # in usual moves from tick to tick
_CAUGHT = 0.9
_LEAST_FAULTS = 4  # at or above a size, before it is given as the one from which they are caught
_SAME_FAULT_TICKS = 150  # wrong ticks that lie closer belong to one planted fault


@dataclass(frozen=True, repr=False)
class Score:
    """How well one instrument's ticks are cleaned. Shares run from 0 to 1.

    Its `repr` is the text that `olsen score` prints.
    """

    instrument: str
    ticks: int
    price_step: float

    untouched: pl.DataFrame
    """What the whole input loses as it is: `mode`, `reason`, `ticks` and `share`."""

    planted: pl.DataFrame
    """For each `cleaner` and `mode`: the shares `harmed`, `moves_harmed` and `missed`."""

    sizes: pl.DataFrame
    """For each `fault`, `cleaner` and `mode`: from how many `steps` or `bp` 9 in 10 are caught.

    `or_less` says that no smaller one was planted, and `faults` how many were.
    """

    hints: tuple[str, ...] = ()

    def __repr__(self) -> str:
        return "\n".join(score_lines(**vars(self)))


def score(
    data: Any, *, config: Config = None, instrument: str | None = None, seed: int = 0
) -> Score:
    """Plant faults and true moves in one instrument's ticks, by default the busiest's."""
    with open_ticks(data, as_settings(config), ReadOptions(instrument=instrument)) as reader:
        return score_ticks(reader, instrument, seed)


def score_ticks(
    reader: TickReader,
    instrument: str | None,
    seed: int,
    progress: Callable[[TickReader], Iterator[pl.DataFrame]] = iter,
) -> Score:
    """The score of what a reader gives."""
    settings, series = reader.settings, collect(raw_ticks(reader, reader), reader.settings)
    name = instrument or next(iter(series), "")
    ticks = series.get(name, np.zeros(0))
    if len(ticks) < LEAST_TICKS:
        counts = ", ".join(f"{key!r} has {len(own):,}" for key, own in list(series.items())[:5])
        raise InputError(
            f"a score needs {LEAST_TICKS:,} ticks of {name!r}; {counts or 'there are none'}"
        )
    summaries = {mode: Summary(settings, reader.column_of) for mode in MODES}
    for mode, summary in summaries.items():
        batches = (
            batch.select(reader.schema.names()) for batch in raw_ticks(reader, progress(reader))
        )
        for _ in summary.watch(Cleaner(settings, mode).run(batches, reader.schema)):
            pass

    usual, sweep = segments(ticks, USUAL_TRIAL_TICKS), segments(ticks, SWEEP_TRIAL_TICKS)
    step = float(Series(usual[0], np.random.default_rng(0), _SWEEP_SIZES).grid[0])
    with tqdm(total=len(usual) + len(sweep) + 2, desc="planting", disable=None, leave=False) as bar:
        trials, scores = [], defaultdict(list)
        for number, segment in enumerate(usual):
            trial = planted(segment, (seed, 0, number))
            trials.append(trial)
            for mode, verdicts in judge(trial, settings, name).items():
                scores["olsen", mode].append(trial.score(verdicts["accepted"], verdicts["values"]))
            bar.update()
        medians = {}
        for mode in MODES:
            medians[mode], best = best_rolling_median(trials, mode)
            scores["rolling median", mode].append(best)
            bar.update()
        catches: list[pl.DataFrame] = []
        for number, segment in enumerate(sweep):
            trial = planted(segment, (seed, 1, number), kinds=FAULTS, sizes=_SWEEP_SIZES)
            for mode, verdicts in judge(trial, settings, name).items():
                catches += _catches(trial, "olsen", mode, verdicts["accepted"], verdicts["values"])
                catches += _catches(
                    trial, "rolling median", mode, medians[mode].accepts(trial, mode)
                )
            bar.update()
    return Score(
        name,
        len(ticks),
        step,
        _untouched(summaries.items()),
        _planted({key: average(each) for key, each in scores.items()}),
        _sizes(catches, step),
        tuple(summaries["historical"].hints()),
    )


def _untouched(summaries: Iterable[tuple[str, Summary]]) -> pl.DataFrame:
    rows = [
        (mode, reason, count, count / summary.ticks)
        for mode, summary in summaries
        for reason, count in (summary.reasons + summary.corrections).most_common()
    ]
    return pl.DataFrame(
        rows, {"mode": str, "reason": str, "ticks": int, "share": float}, orient="row"
    )


def _planted(scores: dict[tuple[str, Any], dict[str, float]]) -> pl.DataFrame:
    rows = [
        (*key, *(own[part] / 100 for part in ("false", "moves", "missed")))
        for key, own in scores.items()
    ]
    return pl.DataFrame(rows, ["cleaner", "mode", "harmed", "moves_harmed", "missed"], orient="row")


def _catches(
    trial: Trial, cleaner: str, mode: str, accepted: Array, values: Array | None = None
) -> Iterator[pl.DataFrame]:
    """Each wrong tick's error, and whether it was rejected or put right. Faults weigh alike."""
    caught = ~accepted
    if values is not None:
        left = np.fmax.reduce(np.abs(values[:, trial.lanes] - trial.truth), axis=1, initial=0)
        caught |= left < trial.errors / 10
    levels = np.fmax.reduce(np.abs(trial.truth), axis=1, initial=0)
    for fault in FAULTS.keys() & trial.rows.keys():
        rows = trial.rows[fault]
        event = np.cumsum(np.diff(rows, prepend=rows[0]) > _SAME_FAULT_TICKS)
        columns = {"error": trial.errors[rows], "level": levels[rows], "caught": caught[rows]}
        yield pl.DataFrame(
            {
                "fault": fault,
                "cleaner": cleaner,
                "mode": mode,
                **columns,
                "weight": 1 / np.bincount(event)[event],
            }
        )


def _sizes(catches: list[pl.DataFrame], step: float) -> pl.DataFrame:
    """For each kind of fault, the size from which 9 in 10 are caught.

    The share caught is fitted as a rising function of the error.
    """
    rows = []
    found = pl.concat(catches).filter(pl.col("error").is_finite()).sort("error", "caught")
    for key, own in found.group_by("fault", "cleaner", "mode"):
        errors, weights = own["error"].to_numpy(), own["weight"].to_numpy()
        share = isotonic_regression(own["caught"].to_numpy().astype(float), weights=weights).x
        first = int(np.searchsorted(share, _CAUGHT))
        if weights.sum() >= _LEAST_FAULTS:
            error = errors[first] if weights[first:].sum() >= _LEAST_FAULTS else np.nan
            level = np.median(own["level"].to_numpy()) or np.nan
            rows.append((*key, error / step, 1e4 * error / level, first == 0, round(weights.sum())))
    schema = {
        "fault": str,
        "cleaner": str,
        "mode": str,
        "steps": float,
        "bp": float,
        "or_less": bool,
        "faults": int,
    }
    order = pl.col("fault").cast(pl.Enum(list(FAULTS))), "cleaner", pl.col("mode") != "realtime"
    return pl.DataFrame(rows, schema, orient="row").fill_nan(None).sort(order)
