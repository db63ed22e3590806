"""Ticks and their verdicts, side by side in one frame."""

import numpy as np
import polars as pl

from pipeline.layout.columns import FIELDS
from pipeline.layout.table import free_name
from pipeline.ticks.records import (
    ASK,
    BAR_LANES,
    BID,
    CORRECTIONS,
    QUOTE_LANES,
    REASONS,
    SPREAD,
    Records,
)
from pipeline.ticks.times import as_datetimes

LANE_OF = QUOTE_LANES | BAR_LANES
PARTS = {"bid_credibility": BID, "ask_credibility": ASK, "spread_credibility": SPREAD}
VERDICT_FIELDS = (
    *(f"raw_{name}" for name in LANE_OF),
    *("accepted", "credibility", *PARTS, "reason", "correction", "warming_up", "decided_at", "seq"),
)
_REASONS, _CORRECTIONS = pl.Series(REASONS), pl.Series(CORRECTIONS)


def with_verdicts(ticks: pl.DataFrame, verdicts: Records, *, is_final: bool) -> pl.DataFrame:
    """The tick's fields, corrected; then the verdict's; then the user's other columns."""
    prices = [name for name in ticks.columns if name in LANE_OF]
    columns = {name: ticks[name] for name in ticks.columns if name in FIELDS}
    columns |= {name: _floats(verdicts["values"][:, LANE_OF[name]]) for name in prices}
    columns |= {f"raw_{name}": ticks[name].fill_nan(None) for name in prices}
    columns["accepted"] = _series(verdicts["accepted"])
    columns["credibility"] = _floats(verdicts["credibility"])
    if "bid" in prices or "ask" in prices:
        columns |= {name: _floats(verdicts["parts"][:, lane]) for name, lane in PARTS.items()}
    columns["reason"] = _REASONS.gather(_series(verdicts["reason"]))
    columns["correction"] = _CORRECTIONS.gather(_series(verdicts["correction"]))
    columns["warming_up"] = _series(verdicts["warming_up"])
    if is_final:
        columns["decided_at"] = as_datetimes(verdicts["decided_at"])
    columns["seq"] = _series(verdicts["seq"])
    for name in (name for name in ticks.columns if name not in FIELDS):
        columns[free_name(name, ticks.columns) if name in VERDICT_FIELDS else name] = ticks[name]
    return pl.DataFrame(columns)


def _series(values: Records) -> pl.Series:
    return pl.Series(np.ascontiguousarray(values))


def _floats(values: Records) -> pl.Series:
    return pl.Series(np.ascontiguousarray(values), nan_to_null=True)
