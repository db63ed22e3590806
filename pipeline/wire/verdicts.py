"""Arrays of verdicts to records, in the encoding and shape that their ticks came in."""

from collections.abc import Iterator
from dataclasses import dataclass
from operator import attrgetter

import numpy as np

from pipeline.compiled import Array
from pipeline.ticks.records import ASK, BID, CORRECTIONS, REASONS, SPREAD
from pipeline.wire.columns import Coded, Column, Instants
from pipeline.wire.layout import Envelope, Shape
from pipeline.wire.maps import Values, encode_maps
from pipeline.wire.records import Outgoing, Parcel
from pipeline.wire.ticks import LANE_OF, objects, spans

_TRUTHS = (False, True)
_shape, _instrument = attrgetter("shape"), attrgetter("instrument")
_key, _headers = attrgetter("key"), attrgetter("headers")


@dataclass
class _Records:
    """Values with their keys and headers, put together as they are sent."""

    envelopes: list[Envelope]
    values: Values

    def __len__(self) -> int:
        return len(self.values)

    def __iter__(self) -> Iterator[Outgoing]:
        keys, headers = map(_key, self.envelopes), map(_headers, self.envelopes)
        return zip(keys, self.values, headers, strict=True)


def encode_verdicts(
    verdicts: Array, raw: Array, envelopes: Array, others: Array, historical: bool
) -> Parcel:
    """Records in the verdicts' order. Neighbours that came in one frame go out in one."""
    if not len(verdicts):
        return []
    starts = np.flatnonzero(np.append(True, envelopes[1:] != envelopes[:-1]))
    counts = np.diff(starts, append=len(envelopes))
    runs = envelopes[starts].tolist()
    shapes = list(map(_shape, runs))
    if len(set(shapes)) == 1:
        return _encode(runs, counts, _columns(runs, counts, verdicts, raw, others, historical))[0]

    members_of: dict[Shape, list[int]] = {}
    for number, shape in enumerate(shapes):
        members_of.setdefault(shape, []).append(number)
    records: list[Outgoing] = []
    places = []
    for members in members_of.values():
        own, lengths = [runs[number] for number in members], counts[members]
        rows = spans(starts[members], lengths)
        columns = _columns(own, lengths, verdicts[rows], raw[rows], others[rows], historical)
        made, firsts = _encode(own, lengths, columns)
        records += made
        places.append(rows[firsts])
    return objects(records)[np.argsort(np.concatenate(places))].tolist()


def _encode(
    runs: list[Envelope], counts: Array, columns: dict[str, Column]
) -> tuple[Parcel, Array]:
    """The records of runs that have one shape, and the first row of each."""
    shape, bounds = runs[0].shape, np.append(0, counts.cumsum())
    values, firsts = encode_maps(columns, bounds, shape.encoding, shape.is_frame)
    if len(values) > len(runs):
        runs = [runs[number] for number in np.searchsorted(bounds, firsts, "right") - 1]
    return _Records(runs, values), firsts


def _columns(
    runs: list[Envelope],
    counts: Array,
    verdicts: Array,
    raw: Array,
    others: Array,
    historical: bool,
) -> dict[str, Column]:
    shape = runs[0].shape
    columns: dict[str, Column] = {"time": Instants(verdicts["time"])}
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
        columns["decided_at"] = Instants(verdicts["decided_at"])
    columns["seq"] = verdicts["seq"]
    return columns
