"""The frames in which the market's series of a group of instruments travels on."""

from collections.abc import Iterable, Iterator

import msgspec
import numpy as np

from pipeline.ticks.accepted import ACCEPTED, Accepted, joined, with_prices
from pipeline.wire.records import MAX_VALUE_BYTES, Outgoing, Record

_NUMBER_BYTES = 60  # of one tick in a frame, besides its instrument's name
_PRICES = ("bid", "ask", "price")
_MARKS = ("source", "calendar", "is_outside", "is_build_up", "is_fresh_start")


class Gathered(msgspec.Struct, omit_defaults=True):
    """Ticks of one group, as a msgpack frame. The record's key names the group."""

    instrument: list[str]
    time: list[int]
    seq: list[int]
    bid: list[float | None]
    ask: list[float | None]
    price: list[float | None]
    source: list[int] = []
    """This and the following are left out if they are 0 or false throughout."""

    calendar: list[int] = []
    is_outside: list[bool] = []
    is_build_up: list[bool] = []
    is_fresh_start: list[bool] = []


def encode_gathered(group: str, accepted: Accepted) -> Iterator[Outgoing]:
    """Frames that each fit a record."""
    rows = MAX_VALUE_BYTES // (_NUMBER_BYTES + max(len(name.encode()) for name in accepted.names))
    for start in range(0, len(accepted.ticks), rows):
        ticks = accepted.ticks[start : start + rows]
        fields = {name: ticks[name].tolist() for name in _MARKS if ticks[name].any()}
        for name in _PRICES:
            fields[name] = np.where(np.isnan(ticks[name]), np.array(None), ticks[name]).tolist()
        names = [accepted.names[member] for member in ticks["member"].tolist()]
        frame = Gathered(names, ticks["time"].tolist(), ticks["seq"].tolist(), **fields)
        yield group.encode(), msgspec.msgpack.encode(frame), None


def decode_gathered(records: Iterable[Record]) -> Accepted:
    """The ticks of frames."""
    members: dict[str, int] = {}
    parts = []
    for record in records:
        try:
            frame = msgspec.msgpack.decode(record.value or b"", type=Gathered)
            ticks = np.zeros(len(frame.seq), ACCEPTED)
            for name in ("time", "seq", *_PRICES, *_MARKS):
                ticks[name] = getattr(frame, name) or 0
            ticks["member"] = [members.setdefault(name, len(members)) for name in frame.instrument]
        except (ValueError, OverflowError, RecursionError):
            continue  # only workers write these topics, so this is a stray that nobody waits on
        parts.append(with_prices(ticks))
    return Accepted(list(members), joined(parts))
