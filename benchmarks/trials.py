"""Series with known faults, and the score of a cleaner on them.

missed  wrong ticks that were accepted and not put right, in %, each kind of fault counting alike
false   good ticks that were rejected or altered, in %
loss    missed + 10 × false
"""

import importlib
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.olsen import FilterBank
from pipeline.settings import parse_settings
from pipeline.simulate import STYLES, simulate_market
from pipeline.ticks.records import QUOTE_LANES, make_ticks, origin_id

SHARED = Path(__file__).resolve().parents[2] / "shared"
MODES = ("realtime", "historical")
GOOD = "good"


@dataclass
class Trial:
    """Ticks, and what is known of each."""

    name: str
    ticks: Array
    lanes: list[int]  # that hold values
    truth: Array  # rows × lanes
    slack: Array  # a corrected value this near the truth has been put right
    labels: Array  # GOOD, a kind of fault, or "" for a row that is not scored

    def __post_init__(self) -> None:
        self.rows = {kind: np.flatnonzero(self.labels == kind) for kind in set(self.labels) - {""}}

    def score(self, accepted: Array, values: Array | None = None) -> dict[str, float]:
        """The loss and its parts. `values` are a correcting cleaner's output."""
        given = self.ticks["values"][:, self.lanes]
        values = given if values is None else values[:, self.lanes]
        is_right = np.abs(values - self.truth).max(axis=1) <= self.slack
        let_through, harmed = accepted & ~is_right, ~accepted | (values != given).any(axis=1)
        kinds = {k: 100 * let_through[rows].mean() for k, rows in self.rows.items() if k != GOOD}
        missed, false = float(np.mean(list(kinds.values()))), 100 * harmed[self.rows[GOOD]].mean()
        return {"loss": missed + 10 * false, "missed": missed, "false": false, **kinds}

    def score_filter(self, settings: Mapping[str, Any]) -> dict[str, dict[str, float]]:
        """The filter's score in each mode."""
        bank = FilterBank(parse_settings(settings))
        bank.slot(self.name)
        realtime, historical = bank.process(self.ticks)
        verdicts = realtime, np.concatenate([historical, bank.flush()])
        scores = (self.score(each["accepted"], each["values"]) for each in verdicts)
        return dict(zip(MODES, scores, strict=True))


def to_ticks(frame: pl.DataFrame) -> Array:
    """One instrument's TICK records."""
    time = frame["time"]
    time = (
        time.str.to_datetime(time_unit="ns", time_zone="UTC") if time.dtype == pl.String else time
    )
    values = {name: frame[name].to_numpy() for name in QUOTE_LANES if name in frame.columns}
    origins = [origin_id(name) for name in frame["origin"]]
    return make_ticks(time.cast(pl.Int64).to_numpy(), values, origin=origins)


def simulated(seed: int, ticks: int = 60_000) -> list[Trial]:
    """One trial for each style of the simulator."""
    trials = []
    for name, style in STYLES.items():
        frame = simulate_market(seed, ticks, style=style)
        labels = frame["fault"].replace({"": GOOD, "jump": GOOD, "harmless": ""}).to_numpy()
        slack = 4 * np.hypot(style.move + 1, style.spread / 2) / 10**style.decimals
        truth = frame.select("true_bid", "true_ask").to_numpy()
        trials.append(Trial(name, to_ticks(frame), [0, 1], truth, np.full(ticks, slack), labels))
    return trials


def real_series() -> dict[str, pl.DataFrame]:
    """The real ticks beside the checkout, if they are there."""
    paths = sorted(SHARED.glob("data/series/*.csv.gz"))
    numbers = dict.fromkeys(QUOTE_LANES, pl.Float64)
    frames = (pl.read_csv(path, infer_schema=False) for path in paths)
    return {
        path.name.removesuffix(".csv.gz"): frame.cast(
            {k: numbers[k] for k in numbers if k in frame}
        )
        for path, frame in zip(paths, frames, strict=True)
    }


def planted(seed: int, skip: int = 0, ticks: int = 60_000) -> list[Trial]:
    """The real series from row `skip` on, with faults planted by the referee beside them."""
    sys.path.append(str(SHARED / "referee"))
    trials = []
    for k, (name, frame) in enumerate(real_series().items()):
        faults = importlib.import_module("faults")
        trial = faults.plant(frame.head(skip + ticks).tail(ticks), 100 * seed + k)
        labels = np.where(trial.label == "after_jump", GOOD, trial.label)
        lanes = [QUOTE_LANES[side] for side in trial.sides]
        slack = faults.NEAR * trial.noise
        trials.append(Trial(name, to_ticks(trial.ticks), lanes, trial.truth, slack, labels))
    return trials


def average(scores: list[dict[str, float]]) -> dict[str, float]:
    """Each figure's mean over the trials that have it."""
    names = dict.fromkeys(name for score in scores for name in score)
    return {name: float(np.mean([s[name] for s in scores if name in s])) for name in names}
