"""Merging an instrument's ticks from several raw topics by their times.

A *source* is one partition of a raw topic, and a *stream* is one instrument's ticks from one
source. A stream keeps its own order. A tick is held until each other stream of its instrument or
family has passed its time, or until that stream's topic is known to have been quiet for the wait.
A topic that is behind on any partition is not quiet, since an added partition may have moved the
instrument there. So a backlog is merged just as a live feed is.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.session.slots import grown
from pipeline.settings import Settings
from pipeline.settings.families import Families
from pipeline.storage import conform
from pipeline.ticks.records import NO_TIME, TICK
from pipeline.ticks.time_order import merge_keys
from pipeline.ticks.time_text import SECOND
from pipeline.wire.raw.arrays import DecodedTicks, objects
from pipeline.wire.raw.layout import RecordContext
from pipeline.wire.routed import RoutingProgress

MAX_HELD = 500_000
PAUSE_FROM = 20_000
"""Ticks held of one topic, from which it is read no further while another catches up."""

RawPartition = tuple[str, int]
ARRIVAL = np.dtype([("source", "<i8"), ("offset", "<i8"), ("at", "<f8")])

_HELD = np.dtype([("stream", "<i8"), ("offset", "<i8"), ("at", "<f8"), ("key", "<i8")])
_STREAM = np.dtype(
    [
        ("group", "<i8"),
        ("source", "<i8"),
        ("level", "<i8"),  # the key of its latest tick
        ("before", "<i8"),  # the level before that one
        ("behind", "<i8"),  # ticks in a row from before both
    ]
)
_LEAP = 60 * SECOND  # a longer step is not believed until the next tick bears it out
_PATIENCE = 8  # ticks from before a stream's level that prove it wrong
_LAGGING_SECONDS = 2.0
_NO_LIMIT = np.iinfo(np.int64).max


class TopicMerge:
    """The ticks that one partition holds back. It reads no clock, so a redo repeats its order."""

    def __init__(self, topics: Sequence[str], settings: Settings) -> None:
        self.overflow = 0
        """Ticks that had to go early since the caller last set this to 0."""
        self.has_changed = False
        self._topics, self._families = list(topics), Families(settings)
        self._progress: dict[RawPartition, RoutingProgress] = {}
        self._sources: dict[RawPartition, int] = {}
        self._numbers: dict[tuple[str, int], int] = {}  # of streams, by instrument and source
        self._groups: dict[str, int] = {}
        self._streams = np.zeros(0, _STREAM)
        self._held = np.zeros(0, _HELD)
        self._ticks = DecodedTicks(np.zeros(0, TICK), objects(()), objects(()), np.zeros(0, int))

    def __len__(self) -> int:
        return len(self._held)

    def source(self, topic: str, partition: int) -> int:
        """A source's number, for an ARRIVAL."""
        return self._sources.setdefault((topic, partition), len(self._sources))

    def note(self, topic: str, progress: RoutingProgress) -> None:
        known = self._progress.get((topic, progress.partition))
        if known:
            progress.watermark = max(progress.watermark, known.watermark)  # it restarts at 0
        self._progress[topic, progress.partition], self.has_changed = progress, True

    def watermark(self, topic: str | None = None) -> float:
        """Every record that had reached a raw topic, or all of them, by this time has come."""
        if topic is None:
            return min(map(self.watermark, self._topics))
        own = [each for (name, _), each in self._progress.items() if name == topic]
        is_complete = own and len(own) >= max(each.partitions for each in own)
        return min(each.watermark for each in own) if is_complete else 0.0

    def has_reached(self, ends: Mapping[RawPartition, int]) -> bool:
        """Whether all the records before these offsets have come."""
        offsets = {source: each.offset for source, each in self._progress.items()}
        return all(
            offsets.get(each, 0) >= end for each, end in ends.items() if each[0] in self._topics
        )

    def add(self, read: DecodedTicks, arrivals: Array, names: Sequence[str]) -> None:
        """Take in ticks, each with its ARRIVAL. `names` has the instrument of each slot."""
        count = len(self._sources)
        pairs, places = np.unique(
            read.ticks["slot"] * np.int64(count) + arrivals["source"], return_inverse=True
        )
        numbers = [self._stream(names[pair // count], pair % count) for pair in pairs.tolist()]
        held = np.zeros(len(arrivals), _HELD)
        held["stream"] = np.array(numbers, np.int64)[places]
        held["offset"], held["at"] = arrivals["offset"], arrivals["at"]
        held["key"] = read.ticks["time"]
        _level(self._streams, held)
        self._held, self.has_changed = np.concatenate([self._held, held]), True
        self._ticks = DecodedTicks(
            *(
                np.concatenate(pair, dtype=pair[0].dtype)
                for pair in zip(self._ticks, read, strict=True)
            )
        )

    def release(
        self, wait: float | None, ends: Mapping[RawPartition, int], slot_of: Callable[[str], int]
    ) -> DecodedTicks:
        """The ticks that are due, in their order; with no `wait`, all. None lies beyond `ends`."""
        held, ranks = self._held, self._ranks()
        held["key"] = merge_keys(held["key"], held["stream"])
        rows = np.flatnonzero(self._is_before(ends))
        rows = rows[
            np.lexsort((ranks[self._streams["source"][held["stream"][rows]]], held["key"][rows]))
        ]
        if wait is not None:
            streams = self._streams[: len(self._numbers)]
            by_group = np.argsort(streams["group"], kind="stable")
            starts = np.searchsorted(streams["group"][by_group], np.arange(len(self._groups) + 1))
            topics = np.array([self.watermark(topic) for topic in self._topics]) - wait
            is_due = _are_due(held[rows], streams, by_group, starts, ranks, topics)
            excess = len(held) - int(is_due.sum()) - MAX_HELD
            if excess > 0:
                if len(rows) < len(held):  # a control must not hold back without bound
                    return self.release(wait, {}, slot_of)
                is_due[np.flatnonzero(~is_due)[:excess]] = True
                self.overflow += excess
            rows = rows[is_due]
        due, stays = self._ticks.select(rows), np.ones(len(held), np.bool_)
        if len(rows):
            _, firsts, places = np.unique(
                held["stream"][rows], return_index=True, return_inverse=True
            )
            slots = [slot_of(context.instrument) for context in due.contexts[firsts]]
            due.ticks["slot"], stays[rows] = np.array(slots)[places], False
            self._held, self._ticks = held[stays], self._ticks.select(stays)
            self.has_changed = True
        return due

    def instruments(self) -> set[str]:
        """Those of which a tick is held."""
        firsts = np.unique(self._held["stream"], return_index=True)[1]
        return {context.instrument for context in self._ticks.contexts[firsts]}

    def ahead(self, ends: Mapping[RawPartition, int], now: float) -> str | None:
        """The topic that had best wait for the others, if there is one."""
        if len(self) < PAUSE_FROM:
            return None
        sources = self._streams["source"][self._held["stream"][self._is_before(ends)]]
        counts = np.bincount(self._ranks()[sources], minlength=len(self._topics))
        counts = counts[: len(self._topics)]
        topic = self._topics[counts.argmax()]
        others = (self.watermark(other) for other in self._topics if other != topic)
        is_waiting = min(others, default=now) < now - _LAGGING_SECONDS
        return topic if is_waiting and counts.max() >= PAUSE_FROM else None

    def forget(self, names: Collection[str]) -> None:
        """Free the streams of instruments of which no tick is held."""
        numbers, streams = self._numbers, self._streams
        self._numbers, self._groups, self._streams = {}, {}, streams[:0].copy()
        renumbered = np.zeros(len(numbers), np.int64)
        for (name, source), old in numbers.items():
            if name not in names:
                new = renumbered[old] = self._stream(name, source)
                for field in ("level", "before", "behind"):
                    self._streams[field][new] = streams[field][old]
        self._held["stream"], self.has_changed = renumbered[self._held["stream"]], True

    def regroup(self, settings: Settings) -> None:
        """Go by other settings' families."""
        self._families = Families(settings)
        self.forget(())

    def save(self) -> dict[str, Any]:
        self.has_changed = False
        contexts, others = self._ticks.contexts.tolist(), self._ticks.others.tolist()
        places = {context: place for place, context in enumerate(dict.fromkeys(contexts))}
        return {
            "progress": [(topic, each) for (topic, _), each in self._progress.items()],
            "sources": list(self._sources),
            "names": list(self._numbers),
            "streams": self._streams[: len(self._numbers)],
            "held": self._held,
            "ticks": self._ticks.ticks,
            "sent_at": self._ticks.sent_at,
            "contexts": list(places),
            "places": np.array([places[context] for context in contexts], np.int64),
            "others": [
                context.encode_others(values)
                for context, values in zip(contexts, others, strict=True)
            ],
        }

    def load(self, saved: Mapping[str, Any]) -> None:
        for topic, progress in msgspec.convert(
            saved["progress"], list[tuple[str, RoutingProgress]]
        ):
            self.note(topic, progress)
        self._sources = {(topic, p): number for number, (topic, p) in enumerate(saved["sources"])}
        self._numbers = {(name, s): number for number, (name, s) in enumerate(saved["names"])}
        self._streams = conform(saved["streams"], _STREAM).copy()
        self._held = conform(saved["held"], _HELD).copy()
        distinct = msgspec.convert(saved["contexts"], list[RecordContext])
        for context in distinct:
            context.share_shape()
        contexts = objects(distinct)[saved["places"]]
        others = objects(
            context.decode_others(values)
            for context, values in zip(contexts, saved["others"], strict=True)
        )
        self._ticks = DecodedTicks(
            conform(saved["ticks"], TICK), contexts, others, saved["sent_at"]
        )
        self.forget(())  # which groups the streams

    def _stream(self, name: str, source: int) -> int:
        number = self._numbers.get((name, source))
        if number is None:
            number = self._numbers[name, source] = len(self._numbers)
            group = self._groups.setdefault(self._families.group(name), len(self._groups))
            self._streams = grown(self._streams, number + 1)
            self._streams[number] = group, source, NO_TIME, NO_TIME, 0
        return number

    def _ranks(self) -> Array:
        """Each source's place among the topics. One that the settings no longer name is last."""
        places = {topic: place for place, topic in enumerate(self._topics)}
        return np.array([places.get(topic, len(places)) for topic, _ in self._sources], np.int64)

    def _is_before(self, ends: Mapping[RawPartition, int]) -> Array:
        limits = np.array([ends.get(source, _NO_LIMIT) for source in self._sources], np.int64)
        return self._held["offset"] < limits[self._streams["source"][self._held["stream"]]]


@entry_point
def _level(streams: Array, held: Array) -> None:
    """Turn times into keys. A tick whose time is missing or far back stays with its neighbours."""
    for tick in held:
        stream = streams[tick.stream]
        if tick.key >= stream.level:
            stream.before, stream.level, stream.behind = stream.level, tick.key, 0
        elif tick.key != NO_TIME:
            stream.behind += 1
            if tick.key >= stream.before or stream.behind >= _PATIENCE:
                stream.before, stream.level = min(stream.before, tick.key), tick.key
                stream.behind = 0
        tick.key = stream.level


@entry_point
def _are_due(
    held: Array,
    streams: Array,
    by_group: Array,
    starts: Array,
    ranks: Array,
    quiet_topics: Array,
) -> Array:
    """Which of the `held` ticks, which are in order, need wait for no other stream.

    A tick that arrived by a topic's time in `quiet_topics` has waited long enough for that topic.
    """
    is_due, is_open = np.zeros(len(held), np.bool_), np.zeros(len(starts), np.bool_)
    is_known = np.zeros(len(quiet_topics) + 1, np.bool_)
    for row in range(len(held) - 1, -1, -1):
        tick = held[row]
        own = streams[tick.stream]
        if not is_open[own.group]:  # else a later tick is due, and this one goes before it
            is_known[:], is_clear = False, True
            for place in range(starts[own.group], starts[own.group + 1]):
                other = streams[by_group[place]]
                rank = ranks[other.source]
                is_known[rank] = True
                if by_group[place] != tick.stream and rank < len(quiet_topics):
                    is_leap = float(other.level) - float(other.before) > _LEAP
                    reached = other.before if is_leap else other.level
                    # Among equal times the earlier topic comes first, as the earlier file does.
                    is_past = reached > tick.key or (
                        reached == tick.key and rank >= ranks[own.source]
                    )
                    is_clear &= is_past or tick.at <= quiet_topics[rank]
            for rank in range(len(quiet_topics)):
                is_clear &= is_known[rank] or tick.at <= quiet_topics[rank]
            is_open[own.group] = is_clear
        is_due[row] = is_open[own.group]
    return is_due


def warm_up_merge() -> None:
    """Compile the kernels."""
    merge, ticks = TopicMerge(["a", "b"], Settings()), np.zeros(1, TICK)
    merge.source("a", 0)
    merge.add(
        DecodedTicks(ticks, objects([0]), objects([0]), np.zeros(1, int)), np.zeros(1, ARRIVAL), "X"
    )
    merge.release(1.0, {}, len)
