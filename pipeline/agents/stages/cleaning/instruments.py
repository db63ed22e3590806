"""One partition's instruments: their filters, and all else that is remembered about each."""

from collections.abc import Collection, Mapping
from typing import Any, Self

import msgspec
import numpy as np

from pipeline.agents.stages.cleaning.hours import MarketHours
from pipeline.agents.stages.cleaning.monitor import FeedMonitor
from pipeline.agents.stages.cleaning.origins import OriginMonitor
from pipeline.agents.stages.cleaning.pending import PendingTicks, SavedQueue
from pipeline.agents.stages.cleaning.reconciler import RedoReconciler
from pipeline.agents.stages.cleaning.stats import IntervalStats
from pipeline.agents.stages.cleaning.trade_log import TradeLog
from pipeline.errors import InputError
from pipeline.session.recent_trades import RecentTrades
from pipeline.session.session import FilterSession
from pipeline.settings import Settings
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.records import VERDICT
from pipeline.wire.codecs.encoding import BadRecord

KEY, KIND = "instrument/", "olsen-instrument"

Entry = dict[str, Any]
"""What is stored of one instrument. A dropped one has only its `next_seq`, and one that has
moved to another partition has nothing."""


class MovedInstrument(InputError):
    """A tick came for an instrument whose state is on another partition."""


class Instruments:
    """A partition's session, and the records that the worker keeps beside each of its slots.

    Whoever changes anything about a slot marks it in `session.changed`, so that it is saved.
    """

    def __init__(self, settings: Settings) -> None:
        self.session = FilterSession(settings, threads=1)  # each partition has a thread already
        self.names, self.slots = self.session.names, self.session.slots
        self.pending = PendingTicks()
        self.reconciler = RedoReconciler(self.pending)
        self.stats = IntervalStats(self.names, settings.worker.stats_seconds)
        self.monitor = FeedMonitor(settings.alerts)
        self.origins = OriginMonitor()
        self.hours = MarketHours(settings)
        self.recent_trades, self.trade_log = RecentTrades(), TradeLog()
        self.dropped: dict[str, int] = {}
        """The next seq of each instrument that has no slot any more."""

        self.returned: set[str] = set()
        """Those that have come back, until the stage has journaled their settings."""

        self.elsewhere: set[str] = set()
        self.result_partitions: dict[str, int] = {}
        """Of instruments that were moved here. Their results stay where they were, in order."""

        self._orders: list[int] = []  # slots are renumbered, but keep this order
        self._unsaved_drops: set[str] = set()

    def slot(self, name: str) -> int:
        """An instrument's slot, which a new one is given if there is room."""
        if name in self.slots:
            return self.slots[name]
        if name in self.elsewhere:
            raise MovedInstrument(name)
        most = self.session.settings.limits.instruments
        if len(self.names) >= most:
            raise BadRecord(
                "too_many_instruments", f"the partition has [limits] instruments, {most}, already"
            )
        try:
            slot = self._add(name, self._orders[-1] + 1 if self._orders else 0)
        except InputError as error:  # its globs' tables are each sound, but not together
            raise BadRecord("bad_settings", str(error)) from None
        if name in self.dropped:
            self.session.restart_at(slot, self.dropped.pop(name))
            self.returned.add(name)
            self._unsaved_drops.discard(name)
        return slot

    def save(self) -> dict[str, bytes]:
        """The entries of the instruments that have changed."""
        slots = np.flatnonzero(self.session.changed).tolist()
        names = [*(self.names[slot] for slot in slots), *self._unsaved_drops]
        self.session.changed[:], self._unsaved_drops = False, set()
        return {KEY + name: pack(KIND, self._entry(name)) for name in names} | self.trade_log.save()

    def restore(self, state: Mapping[str, bytes]) -> None:
        """Give each instrument the slot that it had, since the log's notes go by slots."""
        self._load(read_entries(state))
        self.trade_log.restore(state)

    def rebuilt(self, settings: Settings, drop: Collection[str] = ()) -> Self:
        """A copy under other settings, or less some instruments that owe no verdict."""
        entries = {name: self._entry(name) for name in (*self.names, *self.dropped)}
        for name in drop:
            entries[name] = {"next_seq": self.session.progress(self.slots[name]).seq}
            if name in self.result_partitions:
                entries[name]["result_partition"] = self.result_partitions[name]
        copy = type(self)(settings)
        copy._load(entries)
        copy.trade_log = self.trade_log
        copy.elsewhere, copy._unsaved_drops = self.elsewhere, self._unsaved_drops | set(drop)
        old_slots = np.array([self.slots[name] for name in copy.names], np.int64)
        copy.session.changed[: len(old_slots)] = self.session.changed[old_slots]
        return copy

    def _entry(self, name: str) -> Entry:
        entry: Entry = {}
        if name in self.result_partitions:
            entry["result_partition"] = self.result_partitions[name]
        if name in self.dropped:
            return entry | {"next_seq": self.dropped[name]}
        slot, early = self.slots[name], self.reconciler.early
        if len(early):
            entry["early"] = early[early["slot"] == slot]
        if self.recent_trades.has_trades(slot):
            entry["recent_trades"] = self.recent_trades.save(slot)
        return entry | {
            "order": self._orders[slot],
            "checkpoint": self.session.save(slot),
            "pending": self.pending.save(slot),
            "stats": self.stats.save(slot),
            "monitor": self.monitor.save(slot),
            "origins": self.origins.save(slot),
            "overlap": self.session.overlaps.save(slot),
            "clock": self.session.memory.clocks.save(name),
            "quote": self.session.memory.quotes.save(name),
        }

    def _load(self, entries: Mapping[str, Entry]) -> None:
        for name, entry in entries.items():
            if "result_partition" in entry:
                self.result_partitions[name] = entry["result_partition"]
            if "next_seq" in entry:
                self.dropped[name] = entry["next_seq"]
        live = [(name, entry) for name, entry in entries.items() if "checkpoint" in entry]
        live.sort(key=lambda each: each[1]["order"])
        early = [self.reconciler.early]
        for name, entry in live:
            slot = self._add(name, entry["order"])
            if "clock" in entry:
                self.session.restore(slot, entry["checkpoint"])
                self.session.memory.clocks.load(name, entry["clock"])
                self.session.memory.quotes.load(name, entry.get("quote", ()))
            else:  # in format 1, only the checkpoint tells where the local clock stands
                self.session.load(name, entry["checkpoint"])
            self.origins.load(slot, entry.get("origins", {}))
            if "recent_trades" in entry:
                self.recent_trades.restore(slot, entry["recent_trades"])
            if "early" in entry:
                early.append(conform(entry["early"], VERDICT))
                early[-1]["slot"] = slot
        parts = {"stats": self.stats, "monitor": self.monitor, "overlap": self.session.overlaps}
        for key, part in parts.items():
            part.load([entry[key] for _, entry in live])
        self.pending.load([msgspec.convert(entry["pending"], SavedQueue) for _, entry in live])
        self.reconciler.early = np.concatenate(early, dtype=VERDICT)
        self.session.changed[:] = False

    def _add(self, name: str, order: int) -> int:
        slot = self.session.slot(name)
        self._orders.append(order)
        self.hours.add(name)
        if slot == len(self.pending.queues):
            for part in (self.pending, self.stats, self.monitor, self.origins):
                part.reserve(slot + 1)
        return slot


def read_entries(state: Mapping[str, bytes]) -> dict[str, Entry]:
    """The instruments' entries among those of a table."""
    return {k.removeprefix(KEY): unpack(KIND, v) for k, v in state.items() if k.startswith(KEY)}
