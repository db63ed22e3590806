"""Ticks and their verdicts, side by side in one frame."""

import numpy as np
import polars as pl

from pipeline.layout.columns import FIELDS
from pipeline.layout.table import free_name
from pipeline.ticks.records import Records
from pipeline.ticks.times import as_datetimes
from pipeline.ticks.verdict_fields import LANE_OF, VERDICT_NAMES, Field, verdict_columns


def with_verdicts(ticks: pl.DataFrame, verdicts: Records, *, is_final: bool) -> pl.DataFrame:
    """The tick's fields, corrected; then the verdict's; then the user's other columns."""
    prices = [name for name in ticks.columns if name in LANE_OF]
    columns = {name: ticks[name] for name in ticks.columns if name in FIELDS}
    columns |= {name: _floats(verdicts["values"][:, LANE_OF[name]]) for name in prices}
    columns |= {f"raw_{name}": ticks[name].fill_nan(None) for name in prices}
    for field, values in verdict_columns(verdicts, prices, is_final=is_final):
        columns[field.name] = _series(field, values)
    for name in ticks.columns:
        if name not in FIELDS:
            own_name = free_name(name, ticks.columns) if name in VERDICT_NAMES else name
            columns[own_name] = ticks[name]
    return pl.DataFrame(columns)


def _series(field: Field, values: Records) -> pl.Series:
    if field.type == "time":
        return as_datetimes(values)
    if field.type == "double":
        return _floats(values)
    series = pl.Series(np.ascontiguousarray(values))
    return pl.Series(field.words).gather(series) if field.words else series


def _floats(values: Records) -> pl.Series:
    return pl.Series(np.ascontiguousarray(values), nan_to_null=True)
