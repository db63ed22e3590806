"""One partition's instruments: their filters, and all else that is remembered about each."""

from collections.abc import Mapping

import msgspec
import numpy as np

from pipeline.agents.cleaning.ledger import Ledger
from pipeline.agents.cleaning.seam import Seams
from pipeline.agents.cleaning.slots import grown
from pipeline.agents.cleaning.tally import Tallies
from pipeline.agents.cleaning.waiting import SavedQueue, WaitingRoom
from pipeline.agents.cleaning.watch import Watch
from pipeline.errors import InputError
from pipeline.olsen import FilterBank
from pipeline.settings import Settings
from pipeline.wire.encoding import BadRecord
from pipeline.wire.families import Families

_KEY = "instrument/"


class _Saved(msgspec.Struct, array_like=True):
    """One instrument's entry in the table. It is stored: only ever append fields."""

    slot: int
    checkpoint: bytes
    queue: SavedQueue
    tally: bytes
    watch: bytes
    seam: bytes


_decode = msgspec.msgpack.Decoder(_Saved).decode


class Instruments:
    """Whoever changes anything about a slot marks it in `changed`."""

    def __init__(self, settings: Settings) -> None:
        # Each partition has a thread already.
        self.bank = FilterBank(settings, threads=1)
        self.names = self.bank.names
        self.slots: dict[str, int] = {}
        self.room = WaitingRoom()
        self.ledger = Ledger(self.room)
        self.tallies = Tallies(self.names, settings.worker.stats_seconds)
        self.watch = Watch(settings.alerts)
        self.seams = Seams()
        self.changed = np.zeros(0, np.bool_)
        self.followers: dict[str, list[int]] = {}
        """For each source, the slots that are judged with its help."""

        self._families = Families(settings)
        self._most = settings.limits.instruments

    def slot(self, name: str) -> int:
        """An instrument's slot, which a new one is given if there is room."""
        slot = self.slots.get(name)
        if slot is None:
            if len(self.names) >= self._most:
                raise BadRecord(
                    "too_many_instruments",
                    f"the partition has [limits] instruments, {self._most}, already",
                )
            try:
                self.bank.settings.for_instrument(name)
            except InputError as error:  # its globs' tables are each sound, but not together
                raise BadRecord("bad_settings", str(error)) from None
            slot = self._add(name)
            self.changed[slot] = True
        return slot

    def save(self) -> dict[str, bytes]:
        """The entries of the instruments that have changed."""
        entries = {}
        for slot in np.flatnonzero(self.changed).tolist():
            records = (part.save(slot) for part in (self.tallies, self.watch, self.seams))
            saved = _Saved(slot, self.bank.save(slot), self.room.save(slot), *records)
            entries[_KEY + self.names[slot]] = msgspec.msgpack.encode(saved)
        self.changed[:] = False
        return entries

    def restore(self, state: Mapping[str, bytes]) -> None:
        """Give each instrument the slot that it had, since the log's notes go by slots."""
        found = {k.removeprefix(_KEY): _decode(v) for k, v in state.items() if k.startswith(_KEY)}
        for name in sorted(found, key=lambda name: found[name].slot):
            saved, slot = found[name], self._add(name)
            self.bank.load(name, saved.checkpoint)
            self.tallies.load(slot, saved.tally)
            self.watch.load(slot, saved.watch)
            self.seams.load(slot, saved.seam)
        self.room.load([found[name].queue for name in self.names])

    def checkpoints(self) -> dict[str, bytes]:
        """Every filter's checkpoint, to be used elsewhere: it owes no verdict."""
        scratch = FilterBank(self.bank.settings, threads=1)
        stand_ins: dict[tuple[str, ...], str] = {}  # one slot serves all with the same settings
        copies = {}
        for slot, name in enumerate(self.names):
            stand_in = stand_ins.setdefault(self.bank.settings.globs_for(name), name)
            copy = scratch.load(stand_in, self.bank.save(slot))
            scratch.flush([copy])
            copies[name] = scratch.save(copy)
        return copies

    def _add(self, name: str) -> int:
        slot = self.slots[name] = self.bank.slot(name)
        for source in self._families.sources(name):
            self.followers.setdefault(source, []).append(slot)
        if slot >= len(self.changed):
            self.changed = grown(self.changed, slot + 1)
            for part in (self.room, self.tallies, self.watch, self.seams):
                part.reserve(slot + 1)
        return slot
