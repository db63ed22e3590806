"""Result records as a table, whatever their formats and shapes."""

from collections.abc import Iterable
from typing import Any

import polars as pl

from pipeline.ticks.times import as_datetimes, parse_times
from pipeline.ticks.verdict_fields import LANE_OF, VERDICT_FIELDS
from pipeline.wire.codecs.encoding import to_json
from pipeline.wire.codecs.formats import read_result

_TIMES = {"time", *(field.name for field in VERDICT_FIELDS if field.type == "time")}
_FLOATS = {*LANE_OF, *(field.name for field in VERDICT_FIELDS if field.type == "double")}
_TYPES = {(bool,): pl.Boolean, (int,): pl.Int64, (float,): pl.Float64, (float, int): pl.Float64}


def verdict_table(values: Iterable[bytes | None]) -> pl.DataFrame:
    """A row for each verdict, with the columns and types that `olsen clean` gives.

    >>> verdict_table([b'{"time": [1, 2], "seq": [0, 1]}', b'{"time": null, "seq": 2}']).shape
    (3, 2)
    """
    return result_table(map(read_result, values))


def result_table(messages: Iterable[dict[str, Any]]) -> pl.DataFrame:
    """A row for each message, or for each tick of a frame. Nested values become JSON text."""
    columns: dict[str, list[Any]] = {}
    rows = 0
    for fields in messages:
        count = len(fields["seq"]) if is_frame(fields) else None
        for name, value in fields.items():
            cells = columns.setdefault(name, [])
            if len(cells) < rows:
                cells += [None] * (rows - len(cells))
            cells += [value] if count is None else value
        rows += 1 if count is None else count
    padded = {name: cells + [None] * (rows - len(cells)) for name, cells in columns.items()}
    return pl.DataFrame({name: _series(name, cells) for name, cells in padded.items()})


def is_frame(fields: dict[str, Any]) -> bool:
    """Whether a result has a list for each field, all of one length."""
    seqs = fields.get("seq")
    if type(seqs) is not list:
        return False
    return all(type(each) is list and len(each) == len(seqs) for each in fields.values())


def _series(name: str, cells: list[Any]) -> pl.Series:
    if name in _TIMES:
        return as_datetimes(parse_times(cells, "ns"))
    types = tuple(sorted(set(map(type, cells)) - {type(None)}, key=str))
    if not types:
        return pl.Series(cells, dtype=pl.Float64 if name in _FLOATS else pl.Null)
    if types in _TYPES and (int not in types or _are_exact(cells, float in types)):
        return pl.Series(cells, dtype=_TYPES[types], strict=False)
    if types != (str,):
        cells = [c if c is None or type(c) is str else to_json(c).decode() for c in cells]
    return pl.Series(cells, dtype=pl.String)


def _are_exact(cells: list[Any], as_floats: bool) -> bool:
    """Whether a column of that type holds all these whole numbers as they are."""
    return all(abs(c) < 2 ** (53 if as_floats else 63) for c in cells if type(c) is int)
