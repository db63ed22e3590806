"""The cleaning stage: raw ticks and controls in; verdicts, statistics and alerts out."""

import itertools
from collections.abc import Iterable, Iterator, Mapping
from fnmatch import fnmatchcase
from typing import Any

import msgspec
import numpy as np

from pipeline.agents import metrics
from pipeline.agents.stage import Batch, Job, Outbox, Stage, Topology
from pipeline.agents.stages.cleaning.archive import Archive
from pipeline.agents.stages.cleaning.instruments import Instruments, MovedInstrument
from pipeline.agents.stages.cleaning.processor import BatchProcessor
from pipeline.agents.stages.cleaning.routed import RoutedReader
from pipeline.agents.stages.cleaning.sequence import (
    Merged,
    PendingControl,
    Run,
    Sequencer,
    read_control,
)
from pipeline.agents.stages.cleaning.topic_merge import MAX_HELD, TopicMerge, warm_up_merge
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.registry import output_format, registry_of
from pipeline.kafka.topics import (
    REPARTITION,
    UNLIMITED_RETENTION,
    amendments_topic,
    control_topic,
    ensure_like,
    instruments_topic,
    is_routed,
    raw_names,
    routed_name,
)
from pipeline.olsen import checkpoint
from pipeline.session.journal import given_settings
from pipeline.session.session import check_settings
from pipeline.settings import Settings, parse_settings
from pipeline.settings.changes import check_live_change, fingerprint, shared, with_live
from pipeline.storage import conform, pack, stored_settings, unpack
from pipeline.storage.lenient import without_retired
from pipeline.ticks.records import VERDICT
from pipeline.wire.codecs.encoding import BadRecord
from pipeline.wire.messages import Assignment, ControlMessage, as_record
from pipeline.wire.raw.arrays import DecodedTicks
from pipeline.wire.raw.decoder import TickDecoder
from pipeline.wire.raw.limits import as_name
from pipeline.wire.records import Record, source_header
from pipeline.wire.results.verdicts import OutputFormat

_RESULTS = ("realtime", "historical", "stats", "alerts", "dead", "build-up")
_PARTITION, _ELSEWHERE, _MERGE = "partition", "elsewhere", "merge"
_SWEEPS = 10  # for expired instruments, in one `expire_seconds`


class CleaningStage(Stage):
    """The Olsen filter for each instrument of one partition."""

    name, reports_mismatch = "filter", True

    def __init__(self, job: Job, partition: int) -> None:
        super().__init__(job, partition)
        self.instruments = Instruments(job.settings)
        self.first_settings = job.settings
        """Those that the partition began with. The journal has every change since."""

        self._raw = raw_names(job.prefix, job.settings)
        self.sequencer = Sequencer(self._raw, job.topic("control"), job.topic("moved"), partition)
        self.merge = TopicMerge(self._raw, job.settings)
        self._routed = {routed_name(job.prefix, name): name for name in self._raw}
        self._former: Settings | None = None  # those before a restart, until they are journaled
        self._announced = 0
        self._archive = Archive(job, partition)
        self._registry = registry_of(job.settings) if job.settings.registry else None
        self._formats: dict[str, OutputFormat] = {}
        self._shown: Settings | None = None

    @property
    def settings(self) -> Settings:
        """Those in force: the job's, unless a control has changed them since."""
        return self.instruments.session.settings

    @classmethod
    def topology(cls, job: Job, cluster: Cluster) -> Topology:
        control = control_topic(cluster, job.prefix, job.settings)
        names = [*_RESULTS, "accepted"] if job.settings.output.accepted else _RESULTS
        outputs = [ensure_like(cluster, job.topic(name), control) for name in names]
        outputs.append(ensure_like(cluster, job.topic("journal"), control, UNLIMITED_RETENTION))
        outputs.append(instruments_topic(cluster, job.prefix))
        outputs.append(amendments_topic(cluster, job.prefix))
        leading, raw = [control], raw_names(job.prefix, job.settings)
        if job.first_partitions not in (None, control.partitions):
            leading.insert(0, ensure_like(cluster, job.topic("moved"), control))
        own = set(raw) & {topic.name for topic in (*outputs, *leading)}
        if own:
            raise InputError(f"{own.pop()} is one of this worker's own topics, and not a raw one")
        routed = is_routed(cluster, job.prefix, job.settings)
        inputs = [cluster.topic(routed_name(job.prefix, name) if routed else name) for name in raw]
        return Topology(
            [*inputs, *leading], outputs, [t.name for t in leading], () if routed else raw
        )

    @classmethod
    def warm_up(cls, job: Job) -> None:
        if len(raw_names(job.prefix, job.settings)) > 1:
            warm_up_merge()
        job = job._replace(settings=Settings(defaults=job.settings.defaults))
        notice = b'{"time": 1, "price": 1, "id": 1, "cancelled": true}'
        stage, tick = cls(job, 0), Record(0, 0, b"X", notice)
        stage.process(Batch({stage._raw[0]: [tick]}, {}, 0.0, final=True), Outbox(0))
        stage.save()

    def restore(self, state: Mapping[str, bytes]) -> None:
        stored = unpack("olsen-partition", state[_PARTITION]) if _PARTITION in state else {}
        if stored:
            self._former = stored_settings(stored["in_force"])
            self.first_settings = stored_settings(stored["first"])
            self.sequencer.held = list(
                map(read_control, msgspec.convert(stored["held"], list[Record]))
            )
            # What a control has set lasts until the settings file itself changes.
            if "from_file" in stored and self._is_from_file(stored_settings(stored["from_file"])):
                self.instruments = Instruments(with_live(self.job.settings, self._former))
        if "early" in stored:  # as format 1 has them
            self.instruments.reconciler.early = conform(stored["early"], VERDICT)
        if _ELSEWHERE in state:
            self.instruments.elsewhere = set(unpack("olsen-elsewhere", state[_ELSEWHERE])["names"])
        self.instruments.restore(state)
        self._announced = len(self.instruments.names)
        self.merge.regroup(self.settings)
        if _MERGE in state:
            self.merge.load(unpack("olsen-merge", state[_MERGE]))
        self.merge.has_changed = False

    def save(self) -> dict[str, bytes]:
        content = {
            "in_force": shared(self._former or self.settings),
            "from_file": shared(self.job.settings),
            "first": shared(self.first_settings),
            "held": [record for record, _ in self.sequencer.held],
        }
        entries = self.instruments.save() | {_PARTITION: pack("olsen-partition", content)}
        if self.merge.has_changed:
            entries[_MERGE] = pack("olsen-merge", self.merge.save())
        return entries

    @staticmethod
    def elsewhere_entry(names: Iterable[str]) -> dict[str, bytes]:
        """The entry that lists the instruments whose state is on other partitions."""
        return {_ELSEWHERE: pack("olsen-elsewhere", {"names": sorted(names)})}

    def prepare(self, batch: Batch) -> None:
        if not self._formats:
            suffixes = ["realtime", "historical"]
            if self.settings.output.accepted:
                suffixes.append("accepted")
            self._formats = {
                suffix: output_format(self.settings, self.job.topic(suffix), self._registry)
                for suffix in suffixes
            }
        if self._registry:
            batch.schemas = self._registry.schemas_of(itertools.chain(*batch.records.values()))

    def process(self, batch: Batch, out: Outbox) -> None:
        processor = BatchProcessor(self.job, self.instruments, batch, out, self._formats)
        self.instruments.reconciler.begin(batch.note)
        processor.release(np.zeros(0, VERDICT))
        if self._former is not None:
            self._journal_settings(processor, range(len(self.instruments.names)), self._former)
            self._former = None
        for sentence in batch.lost:
            processor.alert(None, "gap", sentence)
        if batch.mismatch:
            processor.alert(None, "settings_mismatch", batch.mismatch)

        dropped: set[str] = set()
        for step in self._steps(processor):
            if isinstance(step, Merged):
                dropped -= self._judge_merged(processor, step, watched=dropped)
            elif isinstance(step, PendingControl):
                dropped |= self._apply_control(processor, step, dropped)
                if isinstance(step.control, ControlMessage) and step.control.action == "load":
                    dropped.discard(step.control.instrument)
            elif step:
                dropped -= self._judge(processor, step, watched=dropped)
        dropped |= self._expire(processor, dropped)
        self._flush_idle(processor, dropped)
        behind = self.instruments.reconciler.behind()
        if behind:
            processor.release(self.instruments.session.flush(behind))
        out.note = self.instruments.reconciler.note()
        if dropped:
            dropped -= self.merge.instruments()
        if dropped:
            # Only now, since it renumbers the slots that the note goes by.
            if self._is_routed(batch):
                self.merge.forget(dropped)
            self.instruments = self.instruments.rebuilt(self.settings, dropped)
            self._announced = len(self.instruments.names)

    def committed(self, batch: Batch) -> None:
        self._archive.write_if_due(batch, self.instruments)
        if self._shown is not self.settings:
            self._shown = self.settings
            metrics.show_settings(self.partition, fingerprint(self.settings))

    def paused(self, now: float) -> str | None:
        ahead = self.merge.ahead(self.sequencer.ends(), now) if len(self.merge) else None
        return ahead and routed_name(self.job.prefix, ahead)

    def closed(self) -> None:
        metrics.show_settings(self.partition, None)

    def _is_routed(self, batch: Batch) -> bool:
        return not self._routed.keys().isdisjoint(batch.offsets)

    def _steps(self, processor: BatchProcessor) -> Iterator[list[Run] | Merged | PendingControl]:
        """Routed ticks go into the merge first. Quiet is then measured at the raw topics."""
        batch = processor.batch
        if not self._is_routed(batch):
            if len(self.merge):  # from raw topics that the settings no longer name
                yield Merged({}, is_waiting=False)
            yield from self.sequencer.steps(batch)
            return
        reader = RoutedReader(self.instruments, self.merge, batch)
        reader.read(self._routed, self.partition)
        self._account_for(processor, reader.decoder)
        for sentence in reader.lost:
            processor.alert(None, "gap", sentence)
        waited = self.merge.watermark() - self.settings.worker.merge_seconds
        batch.watermark = max(min(batch.watermark, waited), 0.0)
        if batch.records or batch.final:
            yield from self.sequencer.routed_steps(batch, self.merge)

    def _judge_merged(self, processor: BatchProcessor, step: Merged, watched: set[str]) -> set[str]:
        """Returns those of the `watched` instruments that had a tick."""
        if not len(self.merge):
            return set()
        wait = self.settings.worker.merge_seconds if step.is_waiting else None
        was_full, self.merge.overflow = self.merge.overflow > 0, 0
        read = self.merge.release(wait, step.ends, self.instruments.slot)
        if len(read.ticks):
            processor.judge(read)
        if self.merge.overflow and not was_full:
            detail = f"over {MAX_HELD:,} ticks wait for a topic that is behind, so some go unmerged"
            processor.alert(None, "merge_overflow", detail)
        return self._among(read, watched)

    def _judge(self, processor: BatchProcessor, runs: list[Run], watched: set[str]) -> set[str]:
        """Returns those of the `watched` instruments that had a tick."""
        instruments = self.instruments
        memory, schemas = instruments.session.memory, processor.batch.schemas
        decoder = TickDecoder(self.settings, instruments.slot, memory, schemas)
        try:
            for run in runs:
                decoder.read(*run)
        except MovedInstrument as moved:
            raise InputError(
                f"{moved} has arrived on partition {self.partition}, and its state is on another; "
                f"see that its producers hash keys alike, then {REPARTITION % self.job.prefix}"
            ) from None
        self._account_for(processor, decoder)
        read = decoder.finish()
        processor.judge(read)
        return self._among(read, watched)

    def _account_for(self, processor: BatchProcessor, decoder: TickDecoder) -> None:
        """Send what a decoder has found besides ticks."""
        processor.dead_letter(decoder.dead)
        for topic, count in decoder.skipped.items():
            processor.out.count(metrics.SKIPPED.labels(topic), count)
        self._announce_new(processor)

    def _among(self, read: DecodedTicks, watched: set[str]) -> set[str]:
        slots = np.unique(read.ticks["slot"]).tolist() if watched else ()
        return watched.intersection(self.instruments.names[slot] for slot in slots)

    def _apply_control(
        self, processor: BatchProcessor, pending: PendingControl, dropped: set[str]
    ) -> set[str]:
        """Returns the instruments that it drops. Those `dropped` already can only be loaded."""
        record, control = pending
        if isinstance(control, Exception):
            self._refuse(processor, record, control)
            return set()
        try:
            if control.settings is not None:
                self._change_settings(processor, control.settings)
                return set()
            chosen = self._target_slots(control)
        except (BadRecord, InputError) as error:
            self._refuse(processor, record, error)
            return set()
        self._announce_new(processor)
        if control.action != "load":
            chosen = [slot for slot in chosen if self.instruments.names[slot] not in dropped]
        if control.action == "flush":
            processor.flush(np.array(chosen, np.int64), "control")
            return set()
        details = {key: getattr(control, key) for key in ("factor", "level", "checkpoint")}
        for slot in chosen:
            try:
                processor.apply(slot, processor.entry(slot, control.action, "control", **details))
            except InputError as error:
                self._refuse(processor, record, error)
        return {self.instruments.names[slot] for slot in chosen if control.action == "drop"}

    def _change_settings(self, processor: BatchProcessor, values: Mapping[str, Any]) -> None:
        given = parse_settings(without_retired(values), "the control")
        former, new = self.settings, with_live(self.settings, given)
        check_settings(new)
        is_routed = self._is_routed(processor.batch)
        check_live_change(former, new, self.job.prefix, is_routed)
        if is_routed:
            self.merge.regroup(new)
        rebuilt = self.instruments.rebuilt(new)
        rebuilt.reconciler.carry_on(self.instruments.reconciler)
        self.instruments = processor.instruments = rebuilt
        self._journal_settings(processor, range(len(rebuilt.names)), former, "control")

    def _target_slots(self, control: ControlMessage) -> list[int]:
        """The slots that a control is for. Only a sound checkpoint makes a new instrument."""
        slots = self.instruments.slots
        pattern = as_name(control.instrument, "instrument", self.settings.limits)
        if not pattern:
            raise InputError("it names no instrument")
        if control.checkpoint is not None:
            checkpoint.decode(control.checkpoint)
            if pattern in self.instruments.elsewhere:
                raise InputError(f"the state of {pattern} is on another partition")
        if control.action == "load" or pattern in slots:
            return [self.instruments.slot(pattern)]
        return [slot for name, slot in slots.items() if fnmatchcase(name, pattern)]

    def _refuse(self, processor: BatchProcessor, record: Record, error: Exception) -> None:
        source = source_header(self.job.topic("control"), self.partition, record.offset)
        processor.dead_letter([(record, source, BadRecord("bad_control", str(error)))])

    def _expire(self, processor: BatchProcessor, dropped: set[str]) -> set[str]:
        """Drop inactive instruments, and name them. That is costly, so it is done in sweeps."""
        seconds = self.settings.worker.expire_seconds
        if seconds is None:
            return set()
        watermark, names = processor.batch.watermark, self.instruments.names
        swept_at = watermark - watermark % (seconds / _SWEEPS)
        slots = self.instruments.monitor.inactive_since(swept_at - seconds)
        for slot in (slot for slot in slots if names[slot] not in dropped):
            processor.apply(slot, processor.entry(slot, "drop", "expiry"))
        return {names[slot] for slot in slots}

    def _flush_idle(self, processor: BatchProcessor, dropped: set[str]) -> None:
        """Flush the instruments that are quiet up to the watermark, and report the silent ones."""
        instruments, batch = self.instruments, processor.batch
        monitor, idle_seconds = instruments.monitor, self.settings.worker.idle_seconds
        is_owing = instruments.pending.queues["length"] > 0
        holds_back = is_owing | (instruments.stats.records["ticks"] > 0)
        is_idle = monitor.quiet_since(batch.watermark - idle_seconds)
        slots = np.flatnonzero(holds_back & (is_idle | batch.final))
        if len(slots):
            processor.flush(slots, "until" if batch.final else "idle")
        seconds = self.settings.alerts.silent_seconds
        if not monitor.may_be_silent(batch.watermark - seconds):
            return
        arrived_at = monitor.records["arrived_at"]
        since = instruments.hours.silent_if_before(batch.watermark, seconds, arrived_at)
        for slot in monitor.newly_silent(since):
            instruments.session.changed[slot] = True
            if instruments.names[slot] not in dropped:
                processor.alert(slot, "silent", f"no tick has come for {seconds:g} s")

    def _announce_new(self, processor: BatchProcessor) -> None:
        """Make the instruments known that have just had a slot."""
        names = self.instruments.names
        slots, self._announced = range(self._announced, len(names)), len(names)
        assignments = [as_record(Assignment(names[slot], self.partition)) for slot in slots]
        processor.out.send(self.job.topic("instruments"), assignments, partition=0)
        processor.out.has_new_instruments |= bool(slots)
        self._journal_settings(processor, slots, self.first_settings)
        self.instruments.returned.clear()

    def _journal_settings(
        self, processor: BatchProcessor, slots: range, former: Settings, cause: str = "restart"
    ) -> None:
        now, then = (
            (each.defaults, [*each.instruments.items()]) for each in (self.settings, former)
        )
        if now == then and not self.instruments.returned:
            return
        for slot in slots:
            name = self.instruments.names[slot]
            given = given_settings(self.settings, name)
            if given != given_settings(former, name) or name in self.instruments.returned:
                self.instruments.session.changed[slot] = True
                processor.send(
                    "journal", [processor.entry(slot, "settings", cause, settings=given)]
                )

    def _is_from_file(self, stored: Settings) -> bool:
        return fingerprint(with_live(self.job.settings, stored)) == fingerprint(self.job.settings)
