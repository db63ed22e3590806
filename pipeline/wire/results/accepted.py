"""The verdicts in result records, as the later stages read them."""

import functools
from collections.abc import Iterable
from typing import Annotated, Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from pipeline.layout.marks import read_marks
from pipeline.layout.tape import tape_columns
from pipeline.settings import Settings
from pipeline.settings.input import InputSettings
from pipeline.ticks.accepted import Marks
from pipeline.ticks.records import NO_TIME, QUOTE_LANES
from pipeline.ticks.times import as_datetimes, parse_times, value_text
from pipeline.wire.codecs.encoding import ENCODE
from pipeline.wire.codecs.formats import read_result
from pipeline.wire.records import Record

_Prices = float | list[float | None] | None
_Whole = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_Names = tuple[str, ...]


class _Verdicts(msgspec.Struct, gc=False):
    """What is read of a verdict, or of a frame of them."""

    instrument: str | list[str]
    time: str | _Whole | list[str | _Whole | None] | None
    seq: _Whole | list[_Whole]
    accepted: bool | list[bool] = True
    bid: _Prices = None
    ask: _Prices = None
    price: _Prices = None
    origin: Any = None
    reason: Any = None


class _Shape(NamedTuple):
    """The rows of the records that have the same fields."""

    layout: InputSettings
    tape: _Names
    """The fields that hold a trade's size and conditions."""

    rows: list[int]
    cells: list[tuple[Any, ...]]


def decode_verdicts(records: Iterable[Record], settings: Settings) -> tuple[pl.DataFrame, Marks]:
    """The verdicts that have a time, accepted or not, with the columns that a file would have."""
    rows: list[tuple[Any, ...]] = []
    shapes: dict[_Names, _Shape] = {}
    for record in records:
        try:
            _read(record.value or b"", settings, rows, shapes)
        except (ValueError, TypeError, RecursionError):
            continue  # only workers write these topics, so this is a stray that nobody waits on
    marks = Marks(np.empty(len(rows)), np.empty(len(rows), np.uint8), np.empty(len(rows), np.uint8))
    for fields, shape in shapes.items():
        if shape.rows:
            cells = dict(zip(shape.tape, zip(*shape.cells, strict=True), strict=True))
            own = read_marks(
                fields, cells.__getitem__, len(shape.rows), shape.layout, settings.rules
            )
            for column, values in zip(marks, own, strict=True):
                column[shape.rows] = values
    columns = list(zip(*rows, strict=True)) or [()] * len(_Verdicts.__struct_fields__)
    names, stamps, seqs, accepted, bids, asks, prices, origins, reasons = columns
    is_whole = set(map(type, stamps)) <= {int}
    times = np.array(stamps, np.int64) if is_whole else parse_times(stamps, "ns")
    verdicts = pl.DataFrame(
        {
            "time": as_datetimes(times),
            "instrument": pl.Series(names, dtype=pl.String),
            "seq": pl.Series(seqs, dtype=pl.Int64),
            "bid": pl.Series(bids, dtype=pl.Float64),
            "ask": pl.Series(asks, dtype=pl.Float64),
            "price": pl.Series(prices, dtype=pl.Float64),
            "origin": pl.Series(map(value_text, origins), dtype=pl.String),
            "accepted": pl.Series(accepted, dtype=pl.Boolean),
            "reason": pl.Series(map(value_text, reasons), dtype=pl.String),
            "size": pl.Series(marks.sizes, nan_to_null=True),
        }
    )
    has_time = times != NO_TIME
    return verdicts.filter(has_time), Marks(*(column[has_time] for column in marks))


def _read(
    value: bytes, settings: Settings, rows: list[tuple[Any, ...]], shapes: dict[_Names, _Shape]
) -> None:
    """Add a record's verdicts to `rows`, and what its tape says of them to its shape."""
    if value.startswith(b"\0"):  # a schema registry's format
        value = ENCODE["msgpack"](read_result(value))
    codec, read_verdicts, read_fields = _decoders(value.startswith(b"{"))
    found, fields = read_verdicts(value), read_fields(value)
    has_no_price = found.price is None and found.bid is None and found.ask is None
    if has_no_price and "close" in fields and (found.accepted or not fields.keys() & QUOTE_LANES):
        found.price = codec.decode(fields["close"], type=_Prices)  # else it may be a user's own
    names = tuple(fields)
    if names not in shapes:
        shapes[names] = _shape(names, settings)
    shape = shapes[names]
    own = msgspec.structs.astuple(found)
    cells = tuple([codec.decode(fields[name]) for name in shape.tape])
    if type(found.seq) is int:
        if list in map(type, own[:-2]):
            return
        new_rows, new_cells = [own], [cells]
    else:
        both = _rows_of((*own, *cells), len(found.seq))
        new_rows, new_cells = [row[: len(own)] for row in both], [row[len(own) :] for row in both]
    shape.rows.extend(range(len(rows), len(rows) + len(new_rows)))
    shape.cells.extend(new_cells)
    rows.extend(new_rows)


def _rows_of(columns: tuple[Any, ...], count: int) -> list[tuple[Any, ...]]:
    """A frame's rows. A field that is no list holds for all of them."""
    lists = (column if isinstance(column, list) else [column] * count for column in columns)
    return list(zip(*lists, strict=True))


def _shape(names: _Names, settings: Settings) -> _Shape:
    """Verdicts do not say which raw topic they came from, so the first layout that fits is used."""
    layouts = [*settings.topics.values(), settings.input]
    layout = next((each for each in layouts if tape_columns(names, each)), settings.input)
    tape = tape_columns(names, layout)
    return _Shape(layout, tuple({*tape.get("size", ()), *tape.get("conditions", ())}), [], [])


@functools.cache
def _decoders(is_json: bool) -> tuple[Any, Any, Any]:
    codec: Any = msgspec.json if is_json else msgspec.msgpack
    return codec, codec.Decoder(_Verdicts).decode, codec.Decoder(dict[str, msgspec.Raw]).decode
