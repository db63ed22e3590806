"""Raw records to arrays of ticks. Python runs once for a record, and NumPy for its ticks."""

import contextlib
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import chain, repeat
from operator import attrgetter, iadd, itemgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np

from pipeline.compiled import Array
from pipeline.settings import Settings
from pipeline.ticks.prices import parse_prices
from pipeline.ticks.records import BAR_LANES, NO_TIME, QUOTE_LANES, TICK, Role, origin_id
from pipeline.ticks.times import parse_times
from pipeline.wire import limits as check
from pipeline.wire.alike import Alike, read_alike
from pipeline.wire.encoding import ENCODE, BadRecord, Encoding, decode_map
from pipeline.wire.families import Families
from pipeline.wire.layout import Envelope, Layout, dotted_paths, layout_of, lift
from pipeline.wire.records import BUILD_UP, OWN_HEADERS, ROLE, SOURCE, Header, Record, source_header

LANE_OF = QUOTE_LANES | BAR_LANES
_LIVE = Role.LIVE.value


class Ticks(NamedTuple):
    """Arrays with one element for each tick."""

    ticks: Array
    envelopes: Array
    others: Array
    """The values that the envelope's shape names: a tuple, or the value itself if it names one."""

    sent_at: Array
    """The record's time stamp in ms; -1 if it has none, or says that it is replayed."""

    def select(self, rows: Array) -> "Ticks":
        return Ticks(*(column[rows] for column in self))


DeadLetter = tuple[Record, Header, BadRecord]
_Group = tuple[Layout, list[dict[str, Any]], list[int]]  # the last counts envelopes


class TickDecoder:
    """Reads one batch. `slot_of` numbers an instrument, and may refuse it with a BadRecord."""

    def __init__(self, settings: Settings, slot_of: Callable[[str], int]) -> None:
        self.dead: list[DeadLetter] = []
        self._input, self._limits, self._slot_of = settings.input, settings.limits, slot_of
        self._settings = settings
        self._families = Families(settings)
        self._paths = dotted_paths(settings.input)
        self._groups: dict[tuple[Any, ...], _Group] = {}
        self._envelopes: list[Envelope] = []
        self._numbers: list[int] = []  # for each envelope: ticks, slot, role and time stamp

    def read(self, topic: str, partition: int, records: list[Record]) -> None:
        """Take in records. One that cannot be read is put in `dead`."""
        stem = source_header(topic, partition, 0)[1][:-1] + b"%d"
        if alike := read_alike(records, self._settings):
            with contextlib.suppress(BadRecord):  # an instrument that is refused
                return self._add_alike(records, stem, alike)
        for record in records:
            source = SOURCE, stem % record.offset
            try:
                self._read(record, source)
            except BadRecord as problem:
                self.dead.append((record, source, problem))
        return None

    def finish(self) -> Ticks:
        """All the ticks, in the order in which they were read."""
        counts, slots, roles, sent_at = np.array(self._numbers, np.int64).reshape(-1, 4).T
        ticks = np.zeros(counts.sum(), TICK)
        ticks["time"], ticks["values"] = NO_TIME, np.nan
        ticks["slot"], ticks["role"] = slots.repeat(counts), roles.repeat(counts)
        others = np.empty(len(ticks), object)
        starts = counts.cumsum() - counts
        for (*_, has_lists), (layout, maps, members) in self._groups.items():
            rows = (
                slice(None) if len(self._groups) == 1 else spans(starts[members], counts[members])
            )
            self._fill(ticks, others, rows, layout, partial(_column, maps, has_lists))
        return Ticks(ticks, objects(self._envelopes).repeat(counts), others, sent_at.repeat(counts))

    def _read(self, record: Record, source: Header) -> None:
        limits, size = self._limits, len(record.value or b"")
        if size > limits.record_bytes:
            raise check.too_large("bytes in the value", size, "record_bytes", limits)
        fields, encoding = decode_map(record.value)
        for path in self._paths:
            lift(fields, path)
        if record.headers or len(record.key or b"") > limits.name_length:
            outer = check.header_bytes(record.headers) + len(record.key or b"")
            if outer > limits.tick_bytes:
                raise check.too_large("bytes in the key and headers", outer, "tick_bytes", limits)
        if not check.NESTED.isdisjoint(map(type, fields.values())):
            if type(times := fields.get(self._input.time or "time")) is list:
                check.square_up(fields, len(times), encoding, limits)
                return self._read_frame(record, source, fields, encoding) if times else None
            check.check_depth(fields.values(), limits)
        if size > limits.tick_bytes:
            raise check.too_large("bytes in the tick", size, "tick_bytes", limits)
        origin = fields.get(self._input.origin or "origin")
        if origin is not None and (type(origin) is not str or len(origin) > limits.name_length):
            check.as_name(origin, "origin", limits)
        field = self._input.instrument
        name = self._instrument(fields.pop(field, None) if field else record.key)
        if fields.get("instrument") == name:
            del fields["instrument"]
        return self._add(record, source, name, fields, encoding, 0)

    def _read_frame(
        self, record: Record, source: Header, frame: dict[str, Any], encoding: Encoding
    ) -> None:
        whole, field = dict(frame), self._input.instrument
        length = len(frame[self._input.time or "time"])
        named = frame.pop(field, None) if field else None
        if named is None:
            named = [self._instrument(None if field else record.key)] * length
        if frame.get("instrument") == named:
            del frame["instrument"]
        layout = layout_of(tuple(frame), encoding, True, self._input)
        problems = check.bad_rows(frame, layout, len(record.value or b""), self._limits)
        if not problems and type(named[0]) is str and named.count(named[0]) == length:
            return self._add(record, source, self._instrument(named[0]), frame, encoding, length)

        parts: list[tuple[str, list[int]]] = []
        open_parts: dict[str, tuple[str, list[int]]] = {}
        for row in range(length):
            try:
                if row in problems:
                    raise problems[row]
                name = self._instrument(named[row])
                self._slot_of(name)
                # A family's ticks must keep their order, so a relative's tick ends a part.
                family = self._families.head(name) or name
                if family not in open_parts or open_parts[family][0] != name:
                    open_parts[family] = name, []
                    parts.append(open_parts[family])
                open_parts[family][1].append(row)
            except BadRecord as problem:
                tick = _encode_row(whole, row, encoding)
                told = BadRecord(problem.cause, f"tick {row} of its frame: {problem}")
                self.dead.append((msgspec.structs.replace(record, value=tick), source, told))
        for name, rows in parts:
            part = {key: [column[row] for row in rows] for key, column in frame.items()}
            self._add(record, source, name, part, encoding, len(rows))
        return None

    def _instrument(self, given: Any) -> str:
        if name := check.as_name(given, "instrument", self._limits):
            return name
        where = f"the field {self._input.instrument}" if self._input.instrument else "the key"
        raise BadRecord("no_instrument", f"{where} should name the instrument")

    def _add(
        self,
        record: Record,
        source: Header,
        name: str,
        fields: dict[str, Any],
        encoding: Encoding,
        frame_length: int,
    ) -> None:
        slot, (headers, role, is_old) = self._slot_of(name), _read_headers(record)
        is_frame = frame_length > 0
        layout, maps, members = self._group(tuple(fields), encoding, is_frame, is_frame)
        maps.append(fields)
        members.append(len(self._envelopes))
        key = record.key or name.encode()
        self._envelopes.append(Envelope(layout.shape, name, key, [*headers, source]))
        self._numbers += frame_length or 1, slot, role, -1 if is_old else record.timestamp

    def _add_alike(self, records: list[Record], stem: bytes, alike: Alike) -> None:
        slot_of = {name: self._slot_of(name) for name in dict.fromkeys(alike.names)}
        passing, role, is_old = _read_headers(records[0])
        layout, maps, members = self._group(tuple(alike.columns), alike.encoding, False, True)
        maps.append(alike.columns)
        members += range(len(self._envelopes), len(self._envelopes) + len(records))
        headers = [[*passing, (SOURCE, stem % record.offset)] for record in records]
        self._envelopes += map(Envelope, repeat(layout.shape), alike.names, alike.keys, headers)
        stamps = repeat(-1) if is_old else map(attrgetter("timestamp"), records)
        slots = map(slot_of.__getitem__, alike.names)
        self._numbers += chain.from_iterable(zip(repeat(1), slots, repeat(role), stamps))

    def _group(
        self, names: tuple[str, ...], encoding: Encoding, is_frame: bool, has_lists: bool
    ) -> _Group:
        """The records so far that are laid out in this way."""
        form = names, encoding, is_frame, has_lists
        group = self._groups.get(form)
        if group is None:
            group = self._groups[form] = layout_of(*form[:3], self._input), [], []
        return group

    def _fill(
        self,
        ticks: Array,
        others: Array,
        rows: Any,
        layout: Layout,
        column: Callable[[str], list[Any]],
    ) -> None:
        if layout.time:
            unit, zone = self._input.time_unit, self._input.time_zone
            ticks["time"][rows] = parse_times(column(layout.time), unit, zone)
        for price, name in zip(layout.shape.prices, layout.prices, strict=True):
            ticks["values"][rows, LANE_OF[price]] = parse_prices(column(name))
            ticks["is_bar"][rows] = price in BAR_LANES
        if columns := [column(name) for name in layout.others]:
            others[rows] = objects(zip(*columns, strict=True) if len(columns) > 1 else columns[0])
        if layout.origin:
            ticks["origin"][rows] = _origin_ids(columns[0])


def _column(maps: list[dict[str, Any]], has_lists: bool, name: str) -> list[Any]:
    values = map(itemgetter(name), maps)
    return reduce(iadd, values, []) if has_lists else list(values)


def _read_headers(record: Record) -> tuple[Sequence[Header], int, bool]:
    """The headers that pass through, the ticks' role, and whether they are known to be old."""
    if not record.headers:
        return (), _LIVE, False
    passing = [header for header in record.headers if header[0] not in OWN_HEADERS]
    said = dict(record.headers).get(ROLE)
    return passing, Role.BUILD_UP.value if said == BUILD_UP else _LIVE, bool(said)


def objects(items: Iterable[Any]) -> Array:
    """An array that holds each item as it is, even a tuple."""
    return np.fromiter(items, object)


def spans(starts: Array, counts: Array) -> Array:
    """The indices of several runs.

    >>> spans(np.array([2, 7]), np.array([2, 1])).tolist()
    [2, 3, 7]
    """
    return (starts - (counts.cumsum() - counts)).repeat(counts) + np.arange(counts.sum())


def _origin_ids(origins: list[Any]) -> Array | int:
    distinct = set(origins)
    if not set(map(type, distinct)) <= {str, type(None)}:
        return _origin_ids(list(map(origin_text, origins)))
    ids = {origin: origin_id(origin) for origin in distinct}
    if len(ids) == 1:
        return ids[origins[0]]
    return np.fromiter(map(ids.__getitem__, origins), np.uint32, len(origins))


def origin_text(origin: Any) -> str | None:
    """An origin of any type, as the filter knows it."""
    if isinstance(origin, bytes):
        return origin.decode(errors="replace")
    return None if origin is None else str(origin)


def _encode_row(frame: dict[str, Sequence[Any]], row: int, encoding: Encoding) -> bytes:
    try:
        return ENCODE[encoding]({name: column[row] for name, column in frame.items()})
    except RecursionError:
        return b""
