"""`olsen clean --journal`: filters that meet each entry at the tick at which a worker's did."""

import heapq
import math
from collections import defaultdict, deque

import numpy as np

from pipeline.agents.cleaning.seam import Seams
from pipeline.agents.journal import apply_entry
from pipeline.compiled import Array
from pipeline.olsen import FilterBank, checkpoint
from pipeline.settings import parse_settings
from pipeline.ticks.records import VERDICT, Role
from pipeline.wire.messages import JournalEntry


class Rerun:
    """The entries that have not been met yet."""

    def __init__(self, entries: list[JournalEntry]) -> None:
        self._entries: dict[str, deque[JournalEntry]] = defaultdict(deque)
        self._first_seqs: dict[str, int] = {}  # a new instrument takes its checkpoint's
        self._seams = Seams()
        for entry in entries:
            self._entries[entry.instrument].append(entry)
            if entry.checkpoint and entry.seq == 0:
                state, _ = checkpoint.decode(entry.checkpoint)
                self._first_seqs[entry.instrument] = int(state["seq"][0])

    def process(self, bank: FilterBank, ticks: Array) -> tuple[Array, Array]:
        """Like `FilterBank.process`. A tick that a loaded checkpoint has seen gets seq -1."""
        for name in self._first_seqs:
            bank.slot(name)
        self._seams.reserve(len(bank.names))
        walk = _Walk(bank, ticks, self._seams, self._first_seqs)
        queue = [(0.0, name) for name in sorted(self._entries) if name in walk.slots]
        while queue:
            row, name = heapq.heappop(queue)
            entries = self._entries[name]
            # Asked again each time, since a checkpoint that was loaded meanwhile may move it.
            due = walk.row_after(entries[0]) if entries else math.inf
            if due <= row:
                walk.judge_until(int(row))
                walk.apply(entries.popleft())
            if due < math.inf:
                heapq.heappush(queue, (max(row, due), name))
        walk.judge_until(len(ticks))
        return walk.realtime, np.concatenate(walk.finals, dtype=VERDICT)


class _Walk:
    """The way through one batch."""

    def __init__(
        self, bank: FilterBank, ticks: Array, seams: Seams, first_seqs: dict[str, int]
    ) -> None:
        self.slots = {name: slot for slot, name in enumerate(bank.names)}
        self.realtime, self.finals = np.zeros(len(ticks), VERDICT), [np.zeros(0, VERDICT)]
        self.realtime["seq"] = -1
        self._bank, self._ticks, self._seams, self._first_seqs = bank, ticks, seams, first_seqs
        self._done = 0
        self._rows = np.argsort(ticks["slot"], kind="stable")
        self._starts = np.searchsorted(ticks["slot"][self._rows], np.arange(len(self.slots) + 1))
        self._is_live = ticks["role"] == Role.LIVE

    def judge_until(self, end: int) -> None:
        if end > self._done:
            rows, self._done = slice(self._done, end), end
            sifted = self._seams.sift(self._ticks[rows])
            new = slice(None) if sifted is None else sifted[0]
            self.realtime[rows][new], final = self._bank.process(self._ticks[rows][new])
            self.finals.append(final)

    def apply(self, entry: JournalEntry) -> None:
        bank, slot = self._bank, self.slots[entry.instrument]
        if entry.action == "settings":
            bank.configure(slot, parse_settings(entry.settings or {}, "the journal"))
        elif entry.seq == bank.progress(slot).seq:  # else the run began after it
            self.finals.append(apply_entry(bank, slot, entry))
            self._seams.follow(slot, entry, bank.settings.alerts.skew_seconds)

    def row_after(self, entry: JournalEntry) -> float:
        """The row that an entry comes before, or infinity if that is in a later batch."""
        name = entry.instrument
        seqs = {name: entry.seq, **entry.followers}
        last = max(self._row(other, seq - 1) for other, seq in seqs.items())
        # The file need not hold the followers, so the instrument's next tick ends the wait.
        return min(last + 1, self._row(name, max(entry.seq, self._next_seq(name))))

    def _next_seq(self, name: str) -> int:
        seq = self._bank.progress(self.slots[name]).seq if name in self.slots else 0
        return seq or self._first_seqs.get(name, 0)

    def _row(self, name: str, seq: int) -> float:
        """That of the tick which gets `seq`: -1 if it came earlier, and infinity if later."""
        ahead, slot = seq - self._next_seq(name), self.slots.get(name)
        if ahead < 0:
            return -1
        if slot is None:
            return math.inf
        rows = self._rows[self._starts[slot] : self._starts[slot + 1]]
        rows = rows[np.searchsorted(rows, self._done) :]
        if self._seams.is_open(slot):
            rows = rows[self._seams.foresee(slot, self._ticks[rows])]
        rows = rows[self._is_live[rows]]
        return int(rows[ahead]) if ahead < len(rows) else math.inf
