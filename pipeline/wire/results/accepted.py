"""The accepted ticks in result records, and the frames in which a group's ticks travel on."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import compress
from typing import Annotated, Any

import msgspec
import numpy as np

from pipeline.layout.tape import tape_columns
from pipeline.settings.input import InputSettings
from pipeline.ticks.accepted import ACCEPTED, Accepted
from pipeline.ticks.prices import parse_prices
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import parse_times
from pipeline.wire.codecs.encoding import ENCODE
from pipeline.wire.codecs.formats import read_result
from pipeline.wire.records import MAX_VALUE_BYTES, Outgoing, Record

_Prices = float | list[float | None] | None
_Whole = Annotated[int, msgspec.Meta(ge=-(2**63), le=2**63 - 1)]
_NUMBER_BYTES = 50  # of one tick in a frame, besides its instrument's name


class _Verdicts(msgspec.Struct, gc=False):
    """What is read of a verdict, or of a frame of them."""

    instrument: str | list[str]
    time: str | _Whole | list[str | _Whole | None] | None
    seq: _Whole | list[_Whole]
    accepted: bool | list[bool] = True
    bid: _Prices = None
    ask: _Prices = None
    price: _Prices = None
    close: msgspec.Raw = msgspec.Raw()
    """Left unread beside a quote or a price, where it is a user's own and may hold anything."""


class Gathered(msgspec.Struct):
    """Accepted ticks of one group, as a msgpack frame. The record's key names the group."""

    instrument: list[str]
    time: list[int]
    seq: list[int]
    bid: list[float | None]
    ask: list[float | None]
    price: list[float | None]


_from_json = msgspec.json.Decoder(_Verdicts).decode
_from_msgpack = msgspec.msgpack.Decoder(_Verdicts).decode


def decode_accepted(records: Iterable[Record], inputs: Sequence[InputSettings] = ()) -> Accepted:
    """The accepted ticks of verdicts or gathered frames, in any encoding and shape.

    Their sizes are read only if the `inputs` are given, which may name that field.
    """
    rows: list[tuple[Any, ...]] = []
    for record in records:
        try:
            rows += _accepted_rows(record.value or b"", inputs)
        except (ValueError, TypeError, RecursionError):
            continue  # only workers write these topics, so this is a stray that nobody waits on
    ticks = np.empty(len(rows), ACCEPTED)
    if not rows:
        return Accepted([], ticks)
    names, times, ticks["seq"], *prices, sizes = zip(*rows, strict=True)
    ticks["bid"], ticks["ask"], ticks["price"] = prices
    ticks["size"] = parse_prices(sizes) if inputs else np.nan
    ticks["time"] = times if set(map(type, times)) == {int} else parse_times(times, "ns")
    places = {name: place for place, name in enumerate(dict.fromkeys(names))}
    ticks["member"] = [places[name] for name in names]
    return Accepted(list(places), ticks[ticks["time"] != NO_TIME])


def encode_gathered(group: str, accepted: Accepted) -> Iterator[Outgoing]:
    """Frames that each fit a record."""
    rows = MAX_VALUE_BYTES // (_NUMBER_BYTES + max(len(name.encode()) for name in accepted.names))
    for start in range(0, len(accepted.ticks), rows):
        ticks = accepted.ticks[start : start + rows]
        frame = Gathered(
            [accepted.names[member] for member in ticks["member"].tolist()],
            ticks["time"].tolist(),
            ticks["seq"].tolist(),
            *(
                np.where(np.isnan(ticks[name]), None, ticks[name]).tolist()  # type: ignore[call-overload]
                for name in ("bid", "ask", "price")
            ),
        )
        yield group.encode(), msgspec.msgpack.encode(frame), None


def _accepted_rows(value: bytes, inputs: Sequence[InputSettings]) -> list[tuple[Any, ...]]:
    if value.startswith(b"\0"):  # a schema registry's format
        value = ENCODE["msgpack"](read_result(value))
    is_json = value.startswith(b"{")
    found: Any = _from_json(value) if is_json else _from_msgpack(value)
    if type(found.seq) is int and not found.accepted:
        return []
    price = found.price
    if price is None and found.bid is None and found.ask is None:
        price = (msgspec.json if is_json else msgspec.msgpack).decode(found.close, type=_Prices)
    size = _size(value, is_json, inputs) if inputs and price is not None else None
    fields = (found.instrument, found.time, found.seq, found.bid, found.ask, price, size)
    if type(found.seq) is int:
        return [] if list in map(type, fields[:-1]) else [fields]
    absent = [None] * len(found.seq)
    rows = zip(*(absent if column is None else column for column in fields), strict=True)
    return list(rows if found.accepted is True else compress(rows, found.accepted))


def _size(value: bytes, is_json: bool, inputs: Sequence[InputSettings]) -> Any:
    codec: Any = msgspec.json if is_json else msgspec.msgpack
    fields = codec.decode(value, type=dict[str, msgspec.Raw])
    names = (name for each in inputs for name in tape_columns(fields, each).get("size", ()))
    return next((codec.decode(fields[name]) for name in names), None)
