"""Raw records to arrays of ticks. Python runs once for a record, and NumPy for its ticks."""

import contextlib
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable, Sequence
from functools import partial, reduce
from itertools import chain, repeat
from operator import attrgetter, iadd, itemgetter
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.layout.cells import Cells
from pipeline.layout.clock import Zones
from pipeline.layout.instruments import qualified
from pipeline.layout.layout import FeedMemory, Layout
from pipeline.layout.tape import mark_trades
from pipeline.settings import Settings
from pipeline.settings.families import Families
from pipeline.ticks.records import ASK, BAR_LANES, BID, NO_TIME, TICK, Role, origin_id
from pipeline.ticks.times import value_text
from pipeline.ticks.verdict_fields import LANE_OF
from pipeline.wire.codecs.codec import schema_id_of
from pipeline.wire.codecs.encoding import ENCODE, BadRecord, Encoding, decode_message
from pipeline.wire.codecs.formats import Schemas, read_with_schema
from pipeline.wire.raw import limits as check
from pipeline.wire.raw.layout import RecordContext, RecordLayout, is_copy, lift, record_layout
from pipeline.wire.raw.messages import TopicLayout, as_tick, ticks_in
from pipeline.wire.raw.uniform import UniformTicks, read_uniform
from pipeline.wire.records import BUILD_UP, OWN_HEADERS, ROLE, SOURCE, Header, Record, source_header

_LIVE = Role.LIVE.value
_MAX_GROWTH = 8


class DecodedTicks(NamedTuple):
    """Arrays with one element for each tick."""

    ticks: Array
    contexts: Array
    others: Array
    """The values that the context's shape names: a tuple, or the value itself if it names one."""

    sent_at: Array
    """The record's time stamp in ms; -1 if it has none, or says that it is replayed."""

    def select(self, rows: Array) -> "DecodedTicks":
        return DecodedTicks(*(column[rows] for column in self))


DeadLetter = tuple[Record, Header, BadRecord]


class _Group(NamedTuple):
    """The records of a batch that are laid out alike."""

    form: RecordLayout
    topic: TopicLayout
    maps: list[dict[str, Any]]
    has_lists: bool
    members: list[int]  # their places among the batch's contexts


class TickDecoder:
    """Reads one batch. `slot_of` numbers an instrument, and may refuse it with a BadRecord."""

    def __init__(
        self,
        settings: Settings,
        slot_of: Callable[[str], int],
        memory: FeedMemory | None = None,
        schemas: Schemas | None = None,
    ) -> None:
        self.dead: list[DeadLetter] = []
        self.skipped: Counter[str] = Counter()
        """By topic, the messages that were passed over as the settings ask."""

        self._settings, self._limits, self._slot_of = settings, settings.limits, slot_of
        self._memory, self._schemas = memory or FeedMemory(), schemas or {}
        self._families = Families(settings)
        self._groups: dict[tuple[Any, ...], _Group] = {}
        self.contexts: list[RecordContext] = []
        self._numbers: list[int] = []  # for each context: ticks, slot, role and time stamp

    def read(self, topic: str, partition: int, records: list[Record]) -> None:
        """Take in records. One that cannot be read is put in `dead`."""
        self._name, self._topic = topic, TopicLayout(self._settings.input_for(topic))
        self._input = self._topic.settings
        stem = source_header(topic, partition, 0)[1][:-1] + b"%d"
        uniform = read_uniform(records, self._topic, self._limits, self._schemas)
        if uniform:
            with contextlib.suppress(BadRecord):  # an instrument that is refused
                return self._add_uniform(records, stem, uniform)
        for record in records:
            source = SOURCE, stem % record.offset
            try:
                self._read(record, source)
            except BadRecord as problem:
                self.dead.append((record, source, problem))
        return None

    def finish(self) -> DecodedTicks:
        """All the ticks, in the order in which they were read."""
        counts, slots, roles, sent_at = np.array(self._numbers, np.int64).reshape(-1, 4).T
        ticks = np.zeros(counts.sum(), TICK)
        ticks["time"], ticks["values"] = NO_TIME, np.nan
        ticks["slot"], ticks["role"] = slots.repeat(counts), roles.repeat(counts)
        contexts, others = objects(self.contexts).repeat(counts), np.empty(len(ticks), object)
        starts = counts.cumsum() - counts
        zones: Zones = defaultdict(lambda: np.zeros(len(ticks), np.bool_))
        omits_sides = np.zeros(len(ticks), np.bool_)
        for group in self._groups.values():
            is_all, members = len(self._groups) == 1, group.members
            rows = slice(None) if is_all else spans(starts[members], counts[members])
            own, cells = ticks[rows], partial(_column, group.maps, group.has_lists)
            for zone, is_local in self._fill(own, group, cells).items():
                zones[zone][rows] = is_local
            columns = self._other_columns(group.form, cells)
            if "origin" in group.form.layout.columns:
                own["origin"] = _origin_ids(columns[0])
            if columns:
                others[rows] = objects(
                    zip(*columns, strict=True) if len(columns) > 1 else columns[0]
                )
            mark_trades(own, group.form.others, cells, group.topic.settings, self._settings.rules)
            if not is_all:
                ticks[rows] = own
            omits_sides[rows] = group.form.layout.vendor.omits_unchanged_side

        # These come last, since they go by the order of all of an instrument's ticks.
        for zone, is_local in zones.items():
            ticks["time"] = self._memory.clocks.to_utc(
                ticks["time"], is_local, zone, lambda row: contexts[row].instrument
            )
        if omits_sides.any():
            self._complete_quotes(ticks["values"], contexts, np.flatnonzero(omits_sides))
        return DecodedTicks(ticks, contexts, others, sent_at.repeat(counts))

    def _fill(self, ticks: Array, group: _Group, cells: Cells) -> Zones:
        """Put a group's prices and times in its ticks. Returns the zones still to apply."""
        layout = group.form.layout
        for field, prices in layout.prices(cells).items():
            ticks["values"][:, LANE_OF[field]] = prices
            ticks["is_bar"] = field in BAR_LANES
        if layout.clock is None:
            return {}
        ticks["time"], zones = layout.clock.read(cells)
        return zones

    def _other_columns(
        self, form: RecordLayout, cells: Callable[[str], list[Any]]
    ) -> list[list[Any]]:
        """A field such as `source` that holds no name is no origin, and only passes through."""
        columns = [cells(name) for name in form.others]
        if "origin" in form.layout.columns and not form.has_own_origin:
            origins, limits = columns[0], self._limits
            is_text = set(map(type, origins)) == {str}
            if not (is_text and max(map(len, origins)) <= limits.name_length):
                columns[0] = [each if check.is_name(each, limits) else None for each in origins]
        return columns

    def _complete_quotes(self, values: Array, contexts: Array, rows: Array) -> None:
        names = pl.Series([context.instrument for context in contexts[rows]])
        sides = self._memory.quotes.complete(names, values[rows, BID], values[rows, ASK])
        values[rows, BID], values[rows, ASK] = sides

    def _read(self, record: Record, source: Header) -> None:
        limits, value = self._limits, record.value or b""
        if len(value) > limits.record_bytes:
            raise check.too_large("bytes in the value", len(value), "record_bytes", limits)
        encoding: Encoding = "json"
        if self._schemas and schema_id_of(value) in self._schemas:
            message = read_with_schema(value, self._schemas)
        else:
            message, encoding = decode_message(value)
        if record.headers or len(record.key or b"") > limits.name_length:
            outer = check.header_bytes(record.headers) + len(record.key or b"")
            if outer > limits.tick_bytes:
                raise check.too_large("bytes in the key and headers", outer, "tick_bytes", limits)
        message = as_tick(message)
        if type(message) is not dict:
            return self._read_list(record, source, message, [], encoding)
        is_flat = not self._input.ticks and check.NESTED.isdisjoint(map(type, message.values()))
        steps = None if is_flat else self._topic.path_to_ticks(message)
        if steps is None:
            return self._read_map(record, source, message, encoding, len(value))
        return self._read_list(record, source, message, steps, encoding)

    def _read_list(
        self, record: Record, source: Header, message: Any, steps: list[str], encoding: Encoding
    ) -> None:
        """A list of ticks, or an envelope around some. A bad tick costs only itself."""
        limits, topic = self._limits, self._topic
        if type(message) is list and self._input.ticks:  # a list of envelopes
            steps = self._input.ticks.split(".")
        if type(message) is dict and topic.has_rules and topic.is_skipped(message, is_tick=False):
            self.skipped[self._name] += 1
            return
        # Each tick repeats its envelope's fields, which must not blow a record up.
        found, sizes, most = [], [], _MAX_GROWTH * limits.record_bytes
        for tick in ticks_in(message, steps, {}):
            found.append(tick)
            sizes.append(len(_encode(tick, encoding)) if type(tick) is dict else 0)
            most -= sizes[-1]
            if len(found) > limits.frame_ticks:
                raise check.too_large("ticks in the list", len(found), "frame_ticks", limits)
            if most < 0:
                what = f"bytes once its ticks are spelt out, over {_MAX_GROWTH}"
                raise check.too_large(what, sum(sizes) // _MAX_GROWTH, "record_bytes", limits)
        if found and all(isinstance(tick, BadRecord) for tick in found):
            is_other = type(message) is dict and topic.has_rules and topic.is_skipped(message)
            if not is_other:
                raise found[0]
            found = []
        self.skipped[self._name] += not found
        for row, (tick, size) in enumerate(zip(found, sizes, strict=False)):
            try:
                if isinstance(tick, BadRecord):
                    raise tick
                self._read_map(record, source, _unshared(tick, topic.paths), encoding, size)
            except BadRecord as problem:
                value = _encode(tick, encoding) if type(tick) is dict else None
                told = BadRecord(problem.cause, f"tick {row} of its list: {problem}")
                self.dead.append((msgspec.structs.replace(record, value=value), source, told))

    def _read_map(
        self, record: Record, source: Header, fields: dict[str, Any], encoding: Encoding, size: int
    ) -> None:
        """One tick or one frame."""
        limits, topic = self._limits, self._topic
        if topic.has_rules and topic.is_skipped(fields):
            self.skipped[self._name] += 1
            return None
        for path in topic.paths:
            lift(fields, path)
        time = self._input.time or "time"
        if self._input.time_from_record and fields.get(time) is None and record.timestamp >= 0:
            fields[time] = f"{np.datetime64(record.timestamp, 'ms')}Z"
        is_flat = check.NESTED.isdisjoint(map(type, fields.values()))
        layout = topic.layout_of(fields, is_flat)
        if not is_flat:
            length = _frame_length(layout, fields)
            if length is not None:
                check.broadcast(fields, length, encoding, limits)
                if length:
                    self._read_frame(record, source, layout, fields, encoding)
                return None
            check.check_depth(fields.values(), limits)
        if size > limits.tick_bytes:
            raise check.too_large("bytes in the tick", size, "tick_bytes", limits)
        origin = fields.get(topic.origin)
        if origin is not None and (type(origin) is not str or len(origin) > limits.name_length):
            check.as_name(origin, "origin", limits)
        if self._is_keyed(record, layout):
            name = self._instrument(self._key_name(record))
        else:
            name = self._take_name(layout, fields)
            if layout.qualifiers:
                name = _qualified(name, layout, [fields[each.column] for each in layout.qualifiers])
            name = self._instrument(name)
        if fields.get("instrument") == name:
            del fields["instrument"]
        return self._add(record, source, name, layout, fields, encoding, 0)

    def _is_keyed(self, record: Record, layout: Layout) -> bool:
        """The field that the settings name comes first, then the key, and then the usual names."""
        if self._input.instrument:
            return False
        return bool(record.key) or "instrument" not in layout.columns

    def _key_name(self, record: Record) -> str:
        return check.name_in_key(record.key, self._input.key_field, self._schemas, self._limits)

    def _take_name(self, layout: Layout, fields: dict[str, Any]) -> Any:
        """The value of the instrument's field. One that the settings name does not pass through."""
        field = layout.columns.get("instrument", self._input.instrument or "")
        return fields.pop(field, None) if self._input.instrument else fields[field]

    def _read_frame(
        self,
        record: Record,
        source: Header,
        layout: Layout,
        frame: dict[str, Any],
        encoding: Encoding,
    ) -> None:
        whole, length = dict(frame), len(next(iter(frame.values())))
        if self._is_keyed(record, layout):
            named = [self._instrument(self._key_name(record))] * length
        else:
            named = self._take_name(layout, frame) or [self._instrument(None)]
            if layout.qualifiers:
                rows = zip(named, *(frame[each.column] for each in layout.qualifiers), strict=True)
                named = [_qualified(name, layout, values) for name, *values in rows]
        if frame.get("instrument") == named:
            del frame["instrument"]
        form = record_layout(layout, tuple(frame), self._topic.given, encoding, True)
        problems = check.bad_rows(frame, form, len(record.value or b""), self._limits)
        if not problems and type(named[0]) is str and named.count(named[0]) == length:
            name = self._instrument(named[0])
            return self._add(record, source, name, layout, frame, encoding, length)

        parts: list[tuple[str, list[int]]] = []
        open_parts: dict[str, tuple[str, list[int]]] = {}
        for row in range(length):
            try:
                if row in problems:
                    raise problems[row]
                name = self._instrument(named[row])
                self._slot_of(name)
                # A family's ticks must keep their order, so a relative's tick ends a part.
                family = self._families.group(name)
                if family not in open_parts or open_parts[family][0] != name:
                    open_parts[family] = name, []
                    parts.append(open_parts[family])
                open_parts[family][1].append(row)
            except BadRecord as problem:
                own = {name: column[row] for name, column in whole.items() if not is_copy(name)}
                tick = _encode(own, encoding)
                told = BadRecord(problem.cause, f"tick {row} of its frame: {problem}")
                self.dead.append((msgspec.structs.replace(record, value=tick), source, told))
        for name, places in parts:
            part = {key: [column[row] for row in places] for key, column in frame.items()}
            self._add(record, source, name, layout, part, encoding, len(places))
        return None

    def _instrument(self, given: Any) -> str:
        name = check.as_name(given, "instrument", self._limits)
        if name:
            return name
        field = self._input.instrument
        where = f"the field {field}" if field else "the key, or a field such as symbol,"
        raise BadRecord("no_instrument", f"{where} should name the instrument")

    def _add(
        self,
        record: Record,
        source: Header,
        name: str,
        layout: Layout,
        fields: dict[str, Any],
        encoding: Encoding,
        frame_length: int,
    ) -> None:
        slot, (headers, role, is_old) = self._slot_of(name), _read_headers(record)
        is_frame = frame_length > 0
        group = self._group(layout, tuple(fields), encoding, is_frame, is_frame)
        group.maps.append(fields)
        group.members.append(len(self.contexts))
        key = record.key or name.encode()
        self.contexts.append(RecordContext(group.form.shape, name, key, [*headers, source]))
        self._numbers += frame_length or 1, slot, role, -1 if is_old else record.timestamp

    def _add_uniform(self, records: list[Record], stem: bytes, uniform: UniformTicks) -> None:
        slot_of = {name: self._slot_of(name) for name in dict.fromkeys(uniform.names)}
        passing, role, is_old = _read_headers(records[0])
        group = self._group(uniform.layout, tuple(uniform.columns), uniform.encoding, False, True)
        group.maps.append(uniform.columns)
        group.members.extend(range(len(self.contexts), len(self.contexts) + len(records)))
        headers = [[*passing, (SOURCE, stem % record.offset)] for record in records]
        self.contexts += map(
            RecordContext, repeat(group.form.shape), uniform.names, uniform.keys, headers
        )
        stamps = repeat(-1) if is_old else map(attrgetter("timestamp"), records)
        slots = map(slot_of.__getitem__, uniform.names)
        self._numbers += chain.from_iterable(zip(repeat(1), slots, repeat(role), stamps))

    def _group(
        self,
        layout: Layout,
        names: tuple[str, ...],
        encoding: Encoding,
        is_frame: bool,
        has_lists: bool,
    ) -> _Group:
        """The records so far that are laid out in this way."""
        key = self._name, layout, names, encoding, is_frame, has_lists
        group = self._groups.get(key)
        if group is None:
            form = record_layout(layout, names, self._topic.given, encoding, is_frame)
            group = self._groups[key] = _Group(form, self._topic, [], has_lists, [])
        return group


def _frame_length(layout: Layout, fields: dict[str, Any]) -> int | None:
    """The number of ticks in a frame, whose time is a list. A single tick gives None."""
    times = (fields[name] for name in (layout.clock.columns.names if layout.clock else ()))
    return next((len(each) for each in times if type(each) is list), None)


def _qualified(name: Any, layout: Layout, values: Sequence[Any]) -> Any:
    if type(name) not in (str, int) or name == "":
        return name
    texts = [(value_text(value) or "").strip() for value in values]
    return qualified(str(name), layout.qualifiers, texts)


def _unshared(tick: dict[str, Any], paths: list[str]) -> dict[str, Any]:
    """A copy that `lift` may take apart. Ticks of one list share their envelope's maps."""
    tick = dict(tick)
    for path in paths:
        inner = tick
        for step in path.split(".")[:-1]:
            if type(inner.get(step)) is not dict:
                break
            inner[step] = inner = dict(inner[step])
    return tick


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
        return _origin_ids(list(map(value_text, origins)))
    ids = {origin: origin_id(origin) for origin in distinct}
    if len(ids) == 1:
        return ids[origins[0]]
    return np.fromiter(map(ids.__getitem__, origins), np.uint32, len(origins))


def _encode(tick: dict[str, Any], encoding: Encoding) -> bytes:
    try:
        return ENCODE[encoding](tick)
    except RecursionError:
        return b""
