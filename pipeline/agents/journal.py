"""Applying journal entries to filters: in the worker, and again in `olsen clean --journal`."""

import math
from collections import defaultdict, deque
from collections.abc import Iterator
from operator import itemgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.olsen import FilterBank, checkpoint
from pipeline.settings import Settings, parse_settings
from pipeline.ticks.controls import Control
from pipeline.ticks.records import VERDICT, Role
from pipeline.wire.messages import JOURNAL_VERSION, JournalEntry


def apply_entry(bank: FilterBank, slot: int, entry: JournalEntry) -> Array:
    """Apply a control or load a checkpoint. Returns the historical verdicts that become final."""
    assert entry.action != "settings"
    if entry.action != "load":
        return bank.apply(slot, Control(entry.action, entry.factor, entry.level))
    checkpoint.decode(entry.checkpoint or b"")  # a damaged one must change nothing
    final, seq = bank.flush([slot]), bank.progress(slot).seq
    bank.load(entry.instrument, entry.checkpoint or b"")
    bank.flush([slot])  # those verdicts are owed by whoever made the checkpoint
    if seq:
        bank.set_seq(slot, seq)
    return final


def given_settings(settings: Settings, instrument: str) -> dict[str, Any]:
    """What the settings file says about one instrument's filter."""
    given = dict(settings.defaults)
    for glob in settings.globs_for(instrument):
        given |= settings.instruments[glob]
    return msgspec.to_builtins(given)


def read_journal(path: str | Path) -> list[JournalEntry]:
    """Read JSON lines as `olsen tail` prints them."""
    try:
        lines = Path(path).read_bytes().splitlines()
    except OSError as error:
        raise InputError(f"{path}: cannot read the journal: {error.strerror}") from None
    entries = []
    for number, line in enumerate(lines, 1):
        if not line.strip():
            continue
        try:
            fields = msgspec.json.decode(line, type=dict[str, Any])
            if fields.get("version", JOURNAL_VERSION) != JOURNAL_VERSION:
                raise InputError(f"{path}, line {number}: a later release wrote it; upgrade")
            entries.append(msgspec.convert(fields, JournalEntry))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: not a journal entry: {error}") from None
    return entries


class Journal:
    """Lets filters meet each entry at the very tick at which the worker's filters did."""

    def __init__(self, entries: list[JournalEntry]) -> None:
        self._entries: dict[str, deque[JournalEntry]] = defaultdict(deque)
        self._first_seqs: dict[str, int] = {}  # a new instrument takes its checkpoint's
        for entry in entries:
            self._entries[entry.instrument].append(entry)
            if entry.checkpoint and entry.seq == 0:
                state, _ = checkpoint.decode(entry.checkpoint)
                self._first_seqs[entry.instrument] = int(state["seq"][0])

    def process(self, bank: FilterBank, ticks: Array) -> tuple[Array, Array]:
        """Takes the place of `FilterBank.process`."""
        realtime, finals, done = np.zeros(len(ticks), VERDICT), [], 0
        for row, entry in sorted(self._due(bank, ticks), key=itemgetter(0)):
            if row > done:
                realtime[done:row], final = bank.process(ticks[done:row])
                finals.append(final)
                done = row
            slot = bank.slot(entry.instrument)
            if entry.action == "settings":
                bank.configure(slot, parse_settings(entry.settings or {}, "the journal"))
            elif entry.seq == bank.progress(slot).seq:  # else the run began after it
                finals.append(apply_entry(bank, slot, entry))
        realtime[done:], final = bank.process(ticks[done:])
        return realtime, np.concatenate([*finals, final], dtype=VERDICT)

    def _due(self, bank: FilterBank, ticks: Array) -> Iterator[tuple[int, JournalEntry]]:
        """The entries that belong among these ticks, each with the row that it comes before."""
        places = _Places(bank, ticks, self._first_seqs)
        for name, entries in self._entries.items():
            row = 0.0
            while entries and (name in places.slots or name in self._first_seqs):
                entry = entries[0]
                seqs = {name: entry.seq, **entry.followers}
                last = max(places.row(other, seq - 1) for other, seq in seqs.items())
                # The file need not hold the followers, so the instrument's next tick ends the wait.
                following = places.row(name, max(entry.seq, places.next_seq(name)))
                row = max(row, min(last + 1, following))
                if row == math.inf:
                    break
                yield int(row), entries.popleft()


class _Places:
    """Where in a batch each instrument's live ticks are."""

    def __init__(self, bank: FilterBank, ticks: Array, first_seqs: dict[str, int]) -> None:
        self.slots = {name: slot for slot, name in enumerate(bank.names)}
        self._bank, self._first_seqs = bank, first_seqs
        live = np.flatnonzero(ticks["role"] == Role.LIVE)
        self._rows = live[np.argsort(ticks["slot"][live], kind="stable")]
        self._starts = np.searchsorted(ticks["slot"][self._rows], np.arange(len(self.slots) + 1))

    def next_seq(self, name: str) -> int:
        seq = self._bank.progress(self.slots[name]).seq if name in self.slots else 0
        return seq or self._first_seqs.get(name, 0)

    def row(self, name: str, seq: int) -> float:
        """That of the tick which gets `seq`: -1 if it came earlier, and infinity if later."""
        ahead, slot = seq - self.next_seq(name), self.slots.get(name)
        if ahead < 0:
            return -1
        if slot is None or ahead >= self._starts[slot + 1] - self._starts[slot]:
            return math.inf
        return int(self._rows[self._starts[slot] + ahead])
