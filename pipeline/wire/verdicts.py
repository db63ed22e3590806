"""Arrays of verdicts to records, in the encoding and shape that their ticks came in."""

import functools
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from pipeline.compiled import Array
from pipeline.ticks.records import ASK, BID, CORRECTIONS, REASONS, SPREAD
from pipeline.ticks.times import format_times
from pipeline.wire.columns import Coded, Column, Packed, as_list
from pipeline.wire.encoding import ENCODE, Encoding
from pipeline.wire.layout import Envelope, Shape
from pipeline.wire.records import LARGEST_VALUE, Outgoing
from pipeline.wire.ticks import LANE_OF, spans

_PACKED_TICKS = 20  # in the average frame, from which packing is the faster way
_TRUTHS = (False, True)
_shape, _instrument = attrgetter("shape"), attrgetter("instrument")
_key, _headers = attrgetter("key"), attrgetter("headers")


def encode_verdicts(
    verdicts: Array, raw: Array, envelopes: Array, others: Array, historical: bool
) -> list[Outgoing]:
    """Records in the verdicts' order. Neighbours that came in one frame go out in one."""
    if not len(verdicts):
        return []
    starts = np.flatnonzero(np.append(True, envelopes[1:] != envelopes[:-1]))
    counts = np.diff(starts, append=len(envelopes))
    runs = envelopes[starts].tolist()
    if len(set(map(_shape, runs))) == 1:
        columns = _columns(runs, counts, verdicts, raw, others, historical)
        if not runs[0].shape.is_frame:
            return list(_ticks(runs, columns))
        return [record for frames in _frames(runs, counts, columns) for record in frames]

    members_of: dict[Shape, list[int]] = {}
    for number, envelope in enumerate(runs):
        members_of.setdefault(envelope.shape, []).append(number)
    placed: list[list[Outgoing]] = [[]] * len(runs)
    for shape, members in members_of.items():
        own, lengths = [runs[number] for number in members], counts[members]
        rows = spans(starts[members], lengths)
        columns = _columns(own, lengths, verdicts[rows], raw[rows], others[rows], historical)
        made = _frames(own, lengths, columns) if shape.is_frame else zip(_ticks(own, columns))
        for number, records in zip(members, made, strict=True):
            placed[number] = list(records)
    return [record for records in placed for record in records]


def encode_times(times: Array, encoding: Encoding) -> Column:
    """Text in JSON, whose readers often round large numbers, and nanoseconds in msgpack."""
    return format_times(times) if encoding == "json" else times


def _columns(
    runs: list[Envelope],
    counts: Array,
    verdicts: Array,
    raw: Array,
    others: Array,
    historical: bool,
) -> dict[str, Column]:
    shape = runs[0].shape
    columns: dict[str, Column] = {"time": encode_times(verdicts["time"], shape.encoding)}
    names = list(map(_instrument, runs))
    is_frame = shape.is_frame
    columns["instrument"] = Coded(np.arange(len(runs)).repeat(counts), names) if is_frame else names
    for price in shape.prices:
        columns[price] = verdicts["values"][:, LANE_OF[price]]
    if len(shape.others) == 1:
        columns[shape.others[0]] = others.tolist()
    elif shape.others:
        tuples = others.tolist()
        for place, name in enumerate(shape.others):
            columns[name] = [values[place] for values in tuples]
    for price in shape.prices:
        came = raw[:, LANE_OF[price]]
        is_same = came.tobytes() == verdicts["values"][:, LANE_OF[price]].tobytes()
        columns[f"raw_{price}"] = columns[price] if is_same else came
    columns["accepted"] = Coded(verdicts["accepted"], _TRUTHS)
    columns["credibility"] = verdicts["credibility"]
    if "bid" in shape.prices or "ask" in shape.prices:
        for part, lane in (("bid", BID), ("ask", ASK), ("spread", SPREAD)):
            columns[f"{part}_credibility"] = verdicts["parts"][:, lane]
    columns["reason"] = Coded(verdicts["reason"], REASONS)
    columns["correction"] = Coded(verdicts["correction"], CORRECTIONS)
    columns["warming_up"] = Coded(verdicts["warming_up"], _TRUTHS)
    if historical:
        columns["decided_at"] = encode_times(verdicts["decided_at"], shape.encoding)
    columns["seq"] = verdicts["seq"]
    return columns


def _converted(columns: dict[str, Column], convert: Callable[[Any], Any]) -> dict[str, Any]:
    """A price and its raw value are mostly one column, which is converted once."""
    distinct = {id(column): column for column in columns.values()}
    done = {key: each if type(each) is list else convert(each) for key, each in distinct.items()}
    return {name: done[id(column)] for name, column in columns.items()}


def _ticks(runs: list[Envelope], columns: dict[str, Column]) -> Iterator[Outgoing]:
    rows = map(_row_type(tuple(columns)), *_converted(columns, as_list).values())
    values = map(ENCODE[runs[0].shape.encoding], rows)
    return zip(map(_key, runs), values, map(_headers, runs), strict=True)


def _frames(
    runs: list[Envelope], counts: Array, columns: dict[str, Column]
) -> Iterator[list[Outgoing]]:
    encoding, stops = runs[0].shape.encoding, counts.cumsum().tolist()
    is_worth_packing = encoding == "msgpack" and stops[-1] >= _PACKED_TICKS * len(runs)
    sliceable = _converted(columns, Packed if is_worth_packing else as_list)

    def cut(start: int, stop: int) -> list[bytes]:
        value = ENCODE[encoding]({name: column[start:stop] for name, column in sliceable.items()})
        if len(value) <= LARGEST_VALUE or stop - start == 1:
            return [value]
        # Verdicts are larger than ticks, so a legal frame can outgrow a record.
        middle = (start + stop) // 2
        return cut(start, middle) + cut(middle, stop)

    for envelope, start, stop in zip(runs, [0, *stops], stops, strict=False):
        yield [(envelope.key, value, envelope.headers) for value in cut(start, stop)]


@functools.lru_cache(256)
def _row_type(names: tuple[str, ...]) -> Callable[..., Any]:
    """Makes one row from its values. A Struct is encoded twice as fast as a dict."""
    fields = {f"field{number}": name for number, name in enumerate(names)}
    try:
        return msgspec.defstruct("Verdict", list(fields), rename=fields, gc=False)
    except ValueError:  # it takes no name that JSON would have to escape
        return lambda *values: dict(zip(names, values, strict=True))
