"""Running the filters up to one tick, to learn why it got its verdicts."""

from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from pipeline.compiled import Array, Record
from pipeline.olsen.explain import Explanation
from pipeline.session.journal import JournalReplay
from pipeline.session.notices import Revision
from pipeline.session.session import FilterSession, Judged, Process
from pipeline.ticks.records import CORRECTIONS, REASONS, VERDICT
from pipeline.wire.messages import JournalEntry

EXPLAINED_FIELDS = ("accepted", "credibility", "reason", "correction")


class ExplainedTick(NamedTuple):
    """One tick with both of its verdicts."""

    instrument: str
    seq: int
    tick: Record  # a TICK record, with the prices as they came
    grounds: Explanation  # of its real-time verdict
    final: Record  # its historical verdict, as a VERDICT record
    revision: Revision | None = None  # what a later cancel or correction made of that

    def realtime_fields(self) -> dict[str, Any]:
        """What the real-time verdict says, by the names that results use."""
        return {name: getattr(self.grounds, name) for name in EXPLAINED_FIELDS}

    def historical_fields(self) -> dict[str, Any]:
        """The same for the historical verdict."""
        return {
            "accepted": bool(self.final["accepted"]),
            "credibility": float(self.final["credibility"]),
            "reason": REASONS[self.final["reason"]],
            "correction": CORRECTIONS[self.final["correction"]],
        }


def explain_in_stream(
    session: FilterSession,
    batches: Iterable[Array],
    instrument: str,
    seq: int,
    journal: Sequence[JournalEntry] = (),
    process: Process = FilterSession.process,
) -> ExplainedTick | None:
    """Explain the tick that gets `seq`, or return None if no tick of these batches does.

    Reading stops as soon as that tick's historical verdict is final.
    """
    watch = _Watch(instrument, session.slot(instrument), seq, process)
    replay = JournalReplay(journal, process=watch.process)
    for ticks in batches:
        explained = watch.result(replay.process(session, ticks).final)
        if explained:
            return explained
    return watch.result(session.flush())


class _Watch:
    """Asks the session for its grounds just before the wanted tick is entered."""

    def __init__(self, instrument: str, slot: int, seq: int, process: Process) -> None:
        self._instrument, self._slot, self._seq, self._process = instrument, slot, seq, process
        self._found: tuple[Record, Explanation] | None = None

    def process(self, session: FilterSession, ticks: Array) -> Judged:
        rows = np.flatnonzero(ticks["slot"] == self._slot)
        rows = session.rows_with_verdicts(self._slot, ticks, rows)
        ahead = self._seq - session.progress(self._slot).seq
        if not 0 <= ahead < len(rows):
            return self._process(session, ticks)
        row = rows[ahead]
        before = self._process(session, ticks[:row])
        self._found = ticks[row].copy(), session.explain(ticks[row : row + 1])
        after = self._process(session, ticks[row:])
        realtime = np.concatenate([before.realtime, after.realtime], dtype=VERDICT)
        return Judged(realtime, np.concatenate([before.final, after.final], dtype=VERDICT))

    def result(self, final: Array) -> ExplainedTick | None:
        """The explanation, if the tick's own verdict is among these historical ones."""
        own = final[(final["slot"] == self._slot) & (final["seq"] == self._seq)]
        if self._found is None or not len(own):
            return None
        return ExplainedTick(self._instrument, self._seq, *self._found, own[0])
