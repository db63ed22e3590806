"""How well planted outliers in bars are found, for the tests and the benchmark."""

from typing import Any, NamedTuple

import numpy as np
import polars as pl

import pipeline
from harness.processes import SeasonalGarch
from harness.volatility import calendar_of
from pipeline.analytics.accepted import frame_source
from pipeline.analytics.bars import BarSeries
from pipeline.bars.judging import Sample
from pipeline.bars.volatility import Garch
from pipeline.settings import parse_settings

CONTINUOUS = {"calendar": "continuous"}
LITERAL = {"pattern_returns": 1, "fit_limit": 1e9}
LITERAL |= {"threshold": 3, "mad_floor": 0, "extreme": 1.5, "neighbours": 5}
"""The paper to the letter: no estimate is robust, and the MAD is plain, in short clusters."""


class Score(NamedTuple):
    precision: float
    recall: float


def sample_of(bars: pl.DataFrame, **choices: Any) -> Sample:
    settings = parse_settings({"calendar": calendar_of(bars), "bars": choices})
    return BarSeries(frame_source(bars, settings, None, None), signatures=1).studies()[0][0]


def recovered(truth: SeasonalGarch, **choices: Any) -> tuple[float, Garch]:
    """The RMS relative error of the pattern, and the fitted GARCH."""
    model = sample_of(truth.bars, **choices).model
    return float(np.sqrt(np.mean((model.pattern[1] / truth.pattern - 1) ** 2))), model.garch


def score(truth: SeasonalGarch, past_only: bool = False, **choices: Any) -> Score:
    rows = pipeline.clean_bars(
        truth.bars, past_only=past_only, config=CONTINUOUS | {"bars": choices}
    )
    is_flagged = rows["outlier"].to_numpy()
    hits = np.sum(is_flagged & truth.is_outlier)
    return Score(hits / is_flagged.sum(), hits / truth.is_outlier.sum())
