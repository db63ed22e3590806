"""One batch's dealings with the filters, and everything that it sends."""

import datetime
from collections.abc import Iterable, Sequence

import numpy as np

from pipeline.agents import metrics
from pipeline.agents.cleaning.instruments import Instruments
from pipeline.agents.cleaning.waiting import EARLIER, Waited
from pipeline.agents.journal import apply_entry
from pipeline.agents.stage import Batch, Job, Outbox
from pipeline.compiled import Array
from pipeline.ticks.records import REASONS, Role
from pipeline.wire.limits import dead_letter
from pipeline.wire.messages import Alert, AlertKind, JournalEntry, Message, as_record
from pipeline.wire.ticks import DeadLetter, Ticks
from pipeline.wire.verdicts import encode_verdicts


class Turn:
    """Each method acts on the instruments and puts the results in the outbox."""

    def __init__(self, job: Job, instruments: Instruments, batch: Batch, out: Outbox) -> None:
        self._job, self._all, self._batch, self._out = job, instruments, batch, out

    def judge(self, read: Ticks) -> None:
        """Run ticks through their filters."""
        self._all.changed[read.ticks["slot"]] = True
        read = self._past_the_seams(read)
        realtime, final = self._all.bank.process(read.ticks)
        is_live = read.ticks["role"] == Role.LIVE
        if not is_live.all():
            self._out.count(metrics.UNJUDGED.labels("build_up"), int((~is_live).sum()))
            read, realtime = read.select(is_live), realtime[is_live]
        earlier = np.empty(len(realtime), EARLIER)
        earlier["raw"] = read.ticks["values"]
        earlier["reason"], earlier["correction"] = realtime["reason"], realtime["correction"]
        waiting = Waited(earlier, read.envelopes, read.others)
        self._all.room.add(realtime["slot"], realtime["seq"], waiting)
        self._send_verdicts("realtime", realtime, waiting)
        self.release(final)
        for slot, seq, kind, detail in self._all.watch.look(
            read.ticks, realtime, read.sent_at, self._batch.now
        ):
            self.alert(slot, kind, detail, seq)

    def release(self, final: Array) -> None:
        """Send historical verdicts, and the statistics that they complete."""
        final = self._all.ledger.due(final)
        if not len(final):
            return
        waited, was_waiting = self._all.room.take(final["slot"], final["seq"])
        final = final if was_waiting.all() else final[was_waiting]
        self._all.ledger.count(final)
        self._all.changed[final["slot"]] = True
        self._send_verdicts("historical", final, waited)
        self.send("stats", self._all.tallies.count(final, waited.earlier))

    def flush(self, slots: Array, cause: str) -> None:
        """Release all that these instruments hold back."""
        owing = slots[self._all.room.queues["length"][slots] > 0].tolist()
        self.send("journal", [self.entry(slot, "flush", cause) for slot in owing])
        self.release(self._all.bank.flush(owing))
        self._close_tallies(slots)

    def apply(self, slot: int, entry: JournalEntry) -> None:
        """Apply a control, or load a checkpoint. Raises InputError if it does not fit."""
        self.release(apply_entry(self._all.bank, slot, entry))
        self.send("journal", [entry])
        self._all.changed[slot] = True
        if entry.action in ("flush", "reset", "load"):
            self._close_tallies(np.array([slot]))
        if not self._all.seams.follow(slot, entry, self._job.settings.alerts.skew_seconds):
            self.alert(slot, "gap", "the checkpoint ends in the future, so no tick is skipped")

    def entry(self, slot: int, action: str, cause: str, **details: object) -> JournalEntry:
        """A journal entry for something that is about to happen."""
        progress, name = self._all.bank.progress, self._all.names[slot]
        if action != "flush" and (followers := self._all.followers.get(name)):
            details["followers"] = {self._all.names[each]: progress(each).seq for each in followers}
        seq = progress(slot).seq
        return JournalEntry(name, seq, action, cause, clock_text(self._batch.now), **details)  # type: ignore[arg-type]

    def alert(self, slot: int | None, kind: AlertKind, detail: str, seq: int | None = None) -> None:
        name = None if slot is None else self._all.names[slot]
        self.send("alerts", [Alert(name, kind, clock_text(self._batch.now), seq, detail)])
        self._out.count(metrics.ALERTS.labels(kind), 1)

    def bury(self, dead: Sequence[DeadLetter]) -> None:
        self._out.send(self._job.topic("dead"), (dead_letter(*letter) for letter in dead))
        for _, _, problem in dead:
            self._out.count(metrics.DEAD.labels(problem.cause), 1)

    def send(self, topic: str, messages: Iterable[Message], partition: int | None = None) -> None:
        self._out.send(self._job.topic(topic), map(as_record, messages), partition)

    def _past_the_seams(self, read: Ticks) -> Ticks:
        if (sifted := self._all.seams.sift(read.ticks)) is None:
            return read
        is_new, gaps = sifted
        for row in np.flatnonzero(gaps > self._job.settings.alerts.gap_seconds):
            detail = f"the first tick comes {gaps[row]:.0f} s after the loaded checkpoint's last"
            self.alert(int(read.ticks["slot"][row]), "gap", detail)
        self._out.count(metrics.UNJUDGED.labels("seen"), int((~is_new).sum()))
        return read.select(is_new)

    def _close_tallies(self, slots: Array) -> None:
        self._all.changed[slots] = True
        self.send("stats", self._all.tallies.close(slots))

    def _send_verdicts(self, mode: str, verdicts: Array, ticks: Waited) -> None:
        if self._batch.note is not None:
            return  # the batch is being redone, and its output is thrown away
        for reason, count in enumerate(np.bincount(verdicts["reason"]).tolist()):
            if count:
                self._out.count(metrics.VERDICTS.labels(mode, REASONS[reason]), count)
        if self._job.only_accepted:
            kept = verdicts["accepted"]
            verdicts, ticks = verdicts[kept], Waited(*(column[kept] for column in ticks))
        records = encode_verdicts(
            verdicts, ticks.earlier["raw"], ticks.envelopes, ticks.others, mode == "historical"
        )
        self._out.send(self._job.topic(mode), records)


def clock_text(now: float) -> str:
    """The worker's clock as RFC 3339."""
    moment = datetime.datetime.fromtimestamp(now, datetime.UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
