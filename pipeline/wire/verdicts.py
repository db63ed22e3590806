"""Arrays of verdicts to records, in the encoding and shape that their ticks came in."""

import functools
from collections.abc import Callable, Iterator
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from pipeline.compiled import Array
from pipeline.ticks.records import ASK, BID, CORRECTIONS, NO_TIME, REASONS, SPREAD
from pipeline.ticks.times import format_times
from pipeline.wire.encoding import ENCODE, Encoding
from pipeline.wire.layout import Envelope, Shape
from pipeline.wire.records import LARGEST_VALUE, Outgoing
from pipeline.wire.ticks import LANE_OF, objects, spans

Columns = dict[str, list[Any]]

_REASONS, _CORRECTIONS = objects(REASONS), objects(CORRECTIONS)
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


def encode_times(times: Array, encoding: Encoding) -> list[Any]:
    """Text in JSON, whose readers often round large numbers, and nanoseconds in msgpack."""
    return format_times(times) if encoding == "json" else _listed(times, times == NO_TIME)


def _columns(
    runs: list[Envelope],
    counts: Array,
    verdicts: Array,
    raw: Array,
    others: Array,
    historical: bool,
) -> Columns:
    shape = runs[0].shape
    columns: Columns = {"time": encode_times(verdicts["time"], shape.encoding)}
    names = list(map(_instrument, runs))
    columns["instrument"] = objects(names).repeat(counts).tolist() if shape.is_frame else names
    for price in shape.prices:
        columns[price] = _numbers(verdicts["values"][:, LANE_OF[price]])
    if shape.others:
        tuples = others.tolist()
        for place, name in enumerate(shape.others):
            columns[name] = [values[place] for values in tuples]
    for price in shape.prices:
        came = raw[:, LANE_OF[price]]
        is_same = np.array_equal(came, verdicts["values"][:, LANE_OF[price]])
        columns[f"raw_{price}"] = columns[price] if is_same else _numbers(came)
    columns["accepted"] = verdicts["accepted"].tolist()
    columns["credibility"] = verdicts["credibility"].tolist()
    if "bid" in shape.prices or "ask" in shape.prices:
        for part, lane in (("bid", BID), ("ask", ASK), ("spread", SPREAD)):
            columns[f"{part}_credibility"] = _numbers(verdicts["parts"][:, lane])
    columns["reason"] = _REASONS[verdicts["reason"]].tolist()
    columns["correction"] = _CORRECTIONS[verdicts["correction"]].tolist()
    columns["warming_up"] = verdicts["warming_up"].tolist()
    if historical:
        columns["decided_at"] = encode_times(verdicts["decided_at"], shape.encoding)
    columns["seq"] = verdicts["seq"].tolist()
    return columns


def _numbers(values: Array) -> list[float | None]:
    return _listed(values, np.isnan(values))


def _listed(values: Array, is_absent: Array) -> list[Any]:
    listed = values.tolist()
    for row in np.flatnonzero(is_absent).tolist():
        listed[row] = None
    return listed


def _ticks(runs: list[Envelope], columns: Columns) -> Iterator[Outgoing]:
    values = map(ENCODE[runs[0].shape.encoding], map(_row_type(tuple(columns)), *columns.values()))
    return zip(map(_key, runs), values, map(_headers, runs), strict=True)


def _frames(runs: list[Envelope], counts: Array, columns: Columns) -> Iterator[list[Outgoing]]:
    encode = ENCODE[runs[0].shape.encoding]

    def cut(start: int, stop: int) -> list[bytes]:
        value = encode({name: column[start:stop] for name, column in columns.items()})
        if len(value) <= LARGEST_VALUE or stop - start == 1:
            return [value]
        # Verdicts are larger than ticks, so a legal frame can outgrow a record.
        middle = (start + stop) // 2
        return cut(start, middle) + cut(middle, stop)

    for envelope, count, stop in zip(runs, counts.tolist(), counts.cumsum().tolist(), strict=True):
        yield [(envelope.key, value, envelope.headers) for value in cut(stop - count, stop)]


@functools.lru_cache(256)
def _row_type(names: tuple[str, ...]) -> Callable[..., Any]:
    """Makes one row from its values. A Struct is encoded twice as fast as a dict."""
    fields = {f"field{number}": name for number, name in enumerate(names)}
    try:
        return msgspec.defstruct("Verdict", list(fields), rename=fields, gc=False)
    except ValueError:  # it takes no name that JSON would have to escape
        return lambda *values: dict(zip(names, values, strict=True))
