"""Running one batch through the filters, and sending what comes of it."""

import datetime
import heapq
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from pipeline.agents import metrics
from pipeline.agents.stage import Batch, Job, Outbox
from pipeline.agents.stages.cleaning.instruments import Instruments
from pipeline.agents.stages.cleaning.monitor import Finding
from pipeline.agents.stages.cleaning.pending import REALTIME_RESULT, TickDetails
from pipeline.compiled import Array
from pipeline.ticks.records import REASONS, Role
from pipeline.wire.messages import Alert, AlertKind, JournalEntry, Message, as_record
from pipeline.wire.raw.arrays import DecodedTicks
from pipeline.wire.raw.decoder import DeadLetter
from pipeline.wire.raw.limits import dead_letter
from pipeline.wire.records import Outgoing
from pipeline.wire.results.verdicts import OutputFormat, encode_verdicts

# The actions after which an instrument's origins are learned anew, and why their alerts end.
_FRESH_STARTS = {
    "reset": "the instrument was reset",
    "load": "a checkpoint was loaded for the instrument",
    "drop": "the instrument was dropped",
}


class BatchProcessor:
    """Each method acts on the instruments and puts the results in the outbox."""

    def __init__(
        self,
        job: Job,
        instruments: Instruments,
        batch: Batch,
        out: Outbox,
        formats: Mapping[str, OutputFormat],
    ) -> None:
        self.instruments, self.batch, self.out = instruments, batch, out
        self._job, self._formats = job, formats

    def judge(self, read: DecodedTicks) -> None:
        """Run ticks through their filters."""
        instruments = self.instruments
        realtime, final, seen, gaps = instruments.session.process(read.ticks)
        for slot, seconds in gaps:
            if seconds > instruments.session.settings.alerts.gap_seconds:
                detail = f"the first tick comes {seconds:.0f} s after the loaded checkpoint's last"
                self.alert(slot, "gap", detail)
        is_judged = realtime["seq"] >= 0
        if not is_judged.all():
            instruments.monitor.records["active_at"][read.ticks["slot"]] = self.batch.now
            self.out.count(metrics.UNJUDGED.labels("seen"), seen)
            self.out.count(metrics.UNJUDGED.labels("build_up"), int((~is_judged).sum()) - seen)
            self._send_build_up(read, realtime)
            read, realtime = read.select(is_judged), realtime[is_judged]
        results = np.empty(len(realtime), REALTIME_RESULT)
        results["raw"] = read.ticks["values"]
        results["reason"], results["correction"] = realtime["reason"], realtime["correction"]
        details = TickDetails(results, read.contexts, read.others)
        instruments.pending.add(realtime["slot"], realtime["seq"], details)
        self._send_verdicts("realtime", realtime, details)
        self.out.sent_at.append(read.sent_at)
        self.release(final)
        self._amend(read.ticks, realtime)
        of_feeds = instruments.monitor.check(read.ticks, realtime, read.sent_at, self.batch.now)
        of_origins = instruments.origins.check(read, realtime)
        for row, finding in heapq.merge(of_feeds, of_origins, key=itemgetter(0)):
            self._send_alert(int(realtime["slot"][row]), finding, int(realtime["seq"][row]))

    def release(self, final: Array) -> None:
        """Send historical verdicts, and the statistics that they complete."""
        instruments = self.instruments
        final = instruments.reconciler.due(final)
        if not len(final):
            return
        waited, was_waiting = instruments.pending.take(final["slot"], final["seq"])
        final = final if was_waiting.all() else final[was_waiting]
        instruments.reconciler.count(final)
        instruments.session.changed[final["slot"]] = True
        self._send_verdicts("historical", final, waited)
        self.send("stats", instruments.stats.count(final, waited.realtime_results))

    def flush(self, slots: Array, cause: str) -> None:
        """Release all that these instruments hold back."""
        owing = slots[self.instruments.pending.queues["length"][slots] > 0].tolist()
        self.send("journal", [self.entry(slot, "flush", cause) for slot in owing])
        self.release(self.instruments.session.flush(owing))
        self._close_intervals(slots)

    def apply(self, slot: int, entry: JournalEntry) -> None:
        """Apply a control, or load a checkpoint. Raises InputError if it does not fit."""
        session = self.instruments.session
        self.release(session.apply(slot, entry))
        self.send("journal", [entry])
        if entry.action in ("flush", "reset", "load", "drop"):
            self._close_intervals(np.array([slot]))
        if entry.action in _FRESH_STARTS:
            for finding in self.instruments.origins.reset(slot, _FRESH_STARTS[entry.action]):
                self._send_alert(slot, finding)
        if entry.action == "load":
            self.instruments.monitor.records["active_at"][slot] = self.batch.now
            if session.progress(slot).ticks_at_time and not session.overlaps.is_open(slot):
                self.alert(slot, "gap", "the checkpoint ends in the future, so no tick is skipped")

    def entry(self, slot: int, action: Any, cause: Any, **details: Any) -> JournalEntry:
        """A journal entry for something that is about to happen."""
        session, name = self.instruments.session, self.instruments.names[slot]
        if action != "flush":
            details["followers"] = session.follower_seqs(name)
        seq = session.progress(slot).seq
        return JournalEntry(name, seq, action, cause, clock_text(self.batch.now), **details)

    def alert(self, slot: int | None, kind: AlertKind, detail: str) -> None:
        """Raise an alert that no verdict has set off."""
        self._send_alert(slot, Finding(kind, detail))

    def dead_letter(self, dead: Sequence[DeadLetter]) -> None:
        self.out.send(self._job.topic("dead"), (dead_letter(*letter) for letter in dead))
        for _, _, problem in dead:
            self.out.count(metrics.DEAD.labels(problem.cause), 1)

    def send(self, suffix: str, messages: Iterable[Message]) -> None:
        """Write messages to the partitions that have their instruments' results."""
        records: dict[int | None, list[Outgoing]] = defaultdict(list)
        for message in messages:
            partition = self.instruments.result_partitions.get(message.instrument or "")
            records[partition].append(as_record(message))
        for partition, own in records.items():
            self.out.send(self._job.topic(suffix), own, partition)

    def _amend(self, ticks: Array, realtime: Array) -> None:
        """Remember the trades, and amend the verdicts of those that a notice revises."""
        instruments = self.instruments
        names, rules = instruments.names, instruments.session.settings.rules
        trades, notices, _ = instruments.recent_trades.add(ticks, realtime, names)
        revisions = instruments.trade_log.add(trades, notices, names, rules)
        records = [as_record(revision.as_amendment()) for revision in revisions]
        self.out.send(self._job.topic("amendments"), records, partition=0)

    def _send_alert(self, slot: int | None, finding: Finding, seq: int | None = None) -> None:
        name = None if slot is None else self.instruments.names[slot]
        now = clock_text(self.batch.now)
        alert = Alert(name, finding.kind, now, seq, finding.detail, finding.origin)
        if finding.is_cleared:
            alert.kind, alert.clears = "cleared", finding.kind
        else:
            self.out.count(metrics.ALERTS.labels(finding.kind), 1)
        self.send("alerts", [alert])

    def _close_intervals(self, slots: Array) -> None:
        self.instruments.session.changed[slots] = True
        self.send("stats", self.instruments.stats.close(slots))

    def _send_verdicts(self, mode: str, verdicts: Array, ticks: TickDetails) -> None:
        if self.batch.note is not None:
            return  # the batch is being redone, and its output is thrown away
        for reason, count in enumerate(np.bincount(verdicts["reason"]).tolist()):
            if count:
                self.out.count(metrics.VERDICTS.labels(mode, REASONS[reason]), count)
        targets = {mode: self._job.only_accepted}
        if self._job.settings.output.accepted == mode:
            targets["accepted"] = True
        for suffix, only_accepted in targets.items():
            for partition, rows in self._by_partition(verdicts, only_accepted):
                results, contexts, others = (column[rows] for column in ticks)
                form = self._formats.get(suffix, OutputFormat())
                records = encode_verdicts(
                    verdicts[rows], results["raw"], contexts, others, mode == "historical", form
                )
                self.out.send(self._job.topic(suffix), records, partition)

    def _send_build_up(self, read: DecodedTicks, realtime: Array) -> None:
        """The later stages build up on the verdicts that these ticks would have got."""
        is_sent = read.ticks["role"] == Role.BUILD_UP
        is_sent &= realtime["time"] == read.ticks["time"]  # not so if a checkpoint has seen it
        if self.batch.note is not None or not is_sent.any():
            return
        read, verdicts = read.select(is_sent), realtime[is_sent]
        verdicts["seq"] = 0  # they have none, and a record cannot say so
        for partition, rows in self._by_partition(verdicts, only_accepted=False):
            details = read.ticks["values"][rows], read.contexts[rows], read.others[rows]
            records = encode_verdicts(verdicts[rows], *details, historical=False)
            self.out.send(self._job.topic("build-up"), records, partition)

    def _by_partition(
        self, verdicts: Array, only_accepted: bool
    ) -> Iterator[tuple[int | None, Array | slice]]:
        """Which verdicts go to which partition. None is the stage's own."""
        moved, names = self.instruments.result_partitions, self.instruments.names
        if not moved:
            yield None, verdicts["accepted"] if only_accepted else slice(None)
            return
        slots, places = np.unique(verdicts["slot"], return_inverse=True)
        targets = np.array([moved.get(names[slot], -1) for slot in slots.tolist()], np.int64)
        is_wanted = verdicts["accepted"] | (not only_accepted)
        for target in np.unique(targets).tolist():
            yield None if target < 0 else target, is_wanted & (targets[places] == target)


def clock_text(now: float) -> str:
    """The worker's clock as RFC 3339."""
    moment = datetime.datetime.fromtimestamp(now, datetime.UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")
