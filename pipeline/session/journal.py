"""The journal: reading it, and applying each entry at the tick at which a worker did."""

import heapq
import math
from collections import defaultdict, deque
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.olsen import checkpoint
from pipeline.session.session import FilterSession, Judged, Process
from pipeline.settings import Settings
from pipeline.ticks.records import VERDICT
from pipeline.wire.messages import JOURNAL_VERSION, JournalEntry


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


class JournalReplay:
    """Holds a journal's entries, and applies each when the ticks reach its seq."""

    def __init__(
        self, entries: Iterable[JournalEntry], process: Process = FilterSession.process
    ) -> None:
        self._process = process
        self._entries: dict[str, deque[JournalEntry]] = defaultdict(deque)
        self._first_seqs: dict[str, int] = {}  # a new instrument takes its checkpoint's
        for entry in entries:
            self._entries[entry.instrument].append(entry)
            if entry.checkpoint and entry.seq == 0:
                self._first_seqs[entry.instrument] = checkpoint.progress(entry.checkpoint).seq

    def process(self, session: FilterSession, ticks: Array) -> Judged:
        """Like `FilterSession.process`, with each entry applied before the tick that it names."""
        for name in self._first_seqs:
            session.slot(name)
        replay = _BatchReplay(session, ticks, self._first_seqs, self._process)
        queue = [(0.0, name) for name in sorted(self._entries) if name in session.slots]
        while queue:
            row, name = heapq.heappop(queue)
            entries = self._entries[name]
            # Asked again each time, since a checkpoint that was loaded meanwhile may move it.
            due = replay.row_after(entries[0]) if entries else math.inf
            if due <= row:
                replay.judge_until(int(row))
                replay.apply(entries.popleft())
            if due < math.inf:
                heapq.heappush(queue, (max(row, due), name))
        replay.judge_until(len(ticks))
        return Judged(replay.realtime, np.concatenate(replay.finals, dtype=VERDICT), replay.seen)


class _BatchReplay:
    """Judges one batch in pieces, so that entries can be applied between them."""

    def __init__(
        self, session: FilterSession, ticks: Array, first_seqs: dict[str, int], process: Process
    ) -> None:
        self.realtime = np.zeros(len(ticks), VERDICT)
        self.finals = [np.zeros(0, VERDICT)]
        self.seen = 0
        self._slots, self._process = session.slots, process
        self._session, self._ticks, self._first_seqs = session, ticks, first_seqs
        self._done = 0
        self._rows = np.argsort(ticks["slot"], kind="stable")
        self._starts = np.searchsorted(ticks["slot"][self._rows], np.arange(len(self._slots) + 1))

    def judge_until(self, end: int) -> None:
        if end > self._done:
            rows, self._done = slice(self._done, end), end
            self.realtime[rows], final, seen, _ = self._process(self._session, self._ticks[rows])
            self.finals.append(final)
            self.seen += seen

    def apply(self, entry: JournalEntry) -> None:
        slot = self._slots[entry.instrument]
        # A run that began after a control has its effect in the state already.
        if entry.action == "settings" or entry.seq == self._session.progress(slot).seq:
            self.finals.append(self._session.apply(slot, entry))

    def row_after(self, entry: JournalEntry) -> float:
        """The row that an entry comes before, or infinity if that is in a later batch."""
        name = entry.instrument
        seqs = {name: entry.seq, **entry.followers}
        last = max(self._row(other, seq - 1) for other, seq in seqs.items())
        # The file need not hold the followers, so the instrument's next tick ends the wait.
        return min(last + 1, self._row(name, max(entry.seq, self._next_seq(name))))

    def _next_seq(self, name: str) -> int:
        seq = self._session.progress(self._slots[name]).seq if name in self._slots else 0
        return seq or self._first_seqs.get(name, 0)

    def _row(self, name: str, seq: int) -> float:
        """The row of the tick that gets `seq`: -1 if it came earlier, and infinity if later."""
        ahead, slot = seq - self._next_seq(name), self._slots.get(name)
        if ahead < 0:
            return -1
        if slot is None:
            return math.inf
        rows = self._rows[self._starts[slot] : self._starts[slot + 1]]
        rows = rows[np.searchsorted(rows, self._done) :]
        rows = self._session.rows_with_verdicts(slot, self._ticks, rows)
        return int(rows[ahead]) if ahead < len(rows) else math.inf
