"""Verdict records as a table, whatever their encodings and shapes."""

from collections.abc import Iterable
from itertools import chain, groupby
from typing import Any

import polars as pl

from pipeline.ticks.times import as_datetimes, parse_times
from pipeline.wire.encoding import decode_map


def verdict_table(values: Iterable[bytes | None]) -> pl.DataFrame:
    """A row for each verdict, with the columns and types that `olsen clean` gives.

    >>> verdict_table([b'{"time": [1, 2], "seq": [0, 1]}', b'{"time": null, "seq": 2}']).shape
    (3, 2)
    """
    maps = (decode_map(value)[0] for value in values)
    tables = []
    for (names, is_frame), group in groupby(maps, _form):
        columns: dict[str, Any] = {}
        for name, cells in zip(names, zip(*map(dict.values, group), strict=True), strict=True):
            column = list(chain.from_iterable(cells) if is_frame else cells)
            is_time = name in ("time", "decided_at")
            columns[name] = as_datetimes(parse_times(column, "ns")) if is_time else column
        tables.append(pl.DataFrame(columns, strict=False))
    return pl.concat(tables, how="diagonal_relaxed", rechunk=True) if tables else pl.DataFrame()


def _form(fields: dict[str, Any]) -> tuple[tuple[str, ...], bool]:
    return tuple(fields), type(fields["seq"]) is list
