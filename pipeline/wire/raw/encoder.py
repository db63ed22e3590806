"""Tables of ticks to raw records, laid out as the `[input]` settings say."""

from collections.abc import Iterator
from typing import Any

import polars as pl

from pipeline.layout.columns import FIELDS, VALUES
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import as_times, format_times
from pipeline.wire.codecs.encoding import ENCODE, Encoding
from pipeline.wire.records import MAX_VALUE_BYTES, Header, Outgoing


def encode_ticks(
    table: pl.DataFrame,
    layout: InputSettings,
    encoding: Encoding = "json",
    frame: int | None = None,
    headers: list[Header] | None = None,
) -> Iterator[Outgoing]:
    """A record for each row, or for each `frame` rows of an instrument. The key is its name.

    >>> table = pl.DataFrame({"time": [0], "instrument": ["A"], "price": [1.5]})
    >>> list(encode_ticks(table, InputSettings()))
    [(b'A', b'{"time":"1970-01-01T00:00:00Z","price":1.5}', None)]
    """
    encode = ENCODE[encoding]
    if frame is None:
        columns = _columns(table, layout, encoding)
        for name, values in zip(
            table["instrument"], zip(*columns.values(), strict=True), strict=True
        ):
            yield _key(name), encode(dict(zip(columns, values, strict=True))), headers
        return

    def cut(part: pl.DataFrame) -> Iterator[bytes]:
        value = encode(_columns(part, layout, encoding))
        if len(value) <= MAX_VALUE_BYTES or len(part) == 1:
            yield value
        else:
            for half in part.iter_slices((len(part) + 1) // 2):
                yield from cut(half)

    own = table.partition_by("instrument", maintain_order=True)
    # Instruments take turns, so that no partition's ticks all come last.
    for start in range(0, max(map(len, own), default=0), frame):
        own = [rows for rows in own if len(rows) > start]
        for rows in own:
            for value in cut(rows.slice(start, frame)):
                yield _key(rows["instrument"][0]), value, headers


def _key(name: object) -> bytes | None:
    return None if name is None else str(name).encode()


def _columns(
    table: pl.DataFrame, layout: InputSettings, encoding: Encoding
) -> dict[str, list[Any]]:
    columns: dict[str, list[Any]] = {}
    for column in table.iter_columns():
        name = (getattr(layout, column.name) if column.name in FIELDS else None) or column.name
        if column.name == "time":
            # A number does not say its unit, and text does.
            is_plain = encoding == "json" or layout.time_unit not in (None, "ns")
            times = as_times(column)
            numbers = (None if time == NO_TIME else time for time in times.tolist())
            columns[name] = format_times(times) if is_plain else list(numbers)
        elif column.name in VALUES and layout.price_unit:
            columns[name] = (column / layout.price_unit).round_sig_figs(15).to_list()
        elif column.name != "instrument" or layout.instrument:
            columns[name] = column.to_list()
    for name, wanted in layout.only.items():  # or else the worker would skip these ticks
        values = wanted if isinstance(wanted, list) else [wanted]
        columns.setdefault(name, values[:1] * len(table) or [None] * len(table))
    return columns
