"""The cleaning stage: raw ticks and controls in; verdicts, statistics and alerts out."""

import bisect
from collections.abc import Mapping
from fnmatch import fnmatchcase
from operator import attrgetter
from typing import Any

import msgspec
import numpy as np

from pipeline.agents.cleaning.archive import Archive
from pipeline.agents.cleaning.instruments import Instruments
from pipeline.agents.cleaning.turn import Turn
from pipeline.agents.journal import given_settings
from pipeline.agents.stage import Batch, Job, Outbox, Stage, Wiring
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.topics import KEPT_FOR_GOOD, ensure_like, raw_names, raw_topics, sightings_topic
from pipeline.olsen import checkpoint
from pipeline.settings import Settings
from pipeline.ticks.records import VERDICT
from pipeline.wire.encoding import BadRecord
from pipeline.wire.limits import as_name
from pipeline.wire.messages import ControlMessage, Sighting
from pipeline.wire.records import Record, source_header
from pipeline.wire.ticks import TickDecoder

_RESULTS = ("realtime", "historical", "stats", "alerts", "dead")
_SHARED = "partition"


class _Shared(msgspec.Struct, array_like=True):
    """The table's entry for the partition as a whole. It is stored: only ever append fields."""

    defaults: dict[str, Any]
    instruments: dict[str, dict[str, Any]]
    first_defaults: dict[str, Any]
    first_instruments: dict[str, dict[str, Any]]
    held: list[Record]
    early: bytes


class Cleaning(Stage):
    """The Olsen filter for each instrument of one partition."""

    name = "filter"

    def __init__(self, job: Job, partition: int) -> None:
        super().__init__(job, partition)
        self.instruments = Instruments(job.settings)
        self._raw = raw_names(job.prefix, job.settings)
        self._held: list[tuple[Record, ControlMessage]] = []
        self._first = job.settings  # those that the partition began with
        self._former: Settings | None = None  # those before a restart, until they are journaled
        self._welcomed = 0
        self._archive = Archive(job, partition)

    @classmethod
    def wire(cls, job: Job, cluster: Cluster) -> Wiring:
        raw = raw_topics(cluster, job.prefix, job.settings)
        outputs = [ensure_like(cluster, job.topic(name), raw[0]) for name in _RESULTS]
        outputs.append(ensure_like(cluster, job.topic("journal"), raw[0], KEPT_FOR_GOOD))
        outputs.append(sightings_topic(cluster, job.prefix))
        control = ensure_like(cluster, job.topic("control"), raw[0])
        if own := {topic.name for topic in raw} & {topic.name for topic in (*outputs, control)}:
            raise InputError(f"{own.pop()} is one of this worker's own topics, and not a raw one")
        return Wiring([*raw, control], outputs, [control.name], [topic.name for topic in raw])

    @classmethod
    def warm_up(cls, job: Job) -> None:
        job = job._replace(settings=Settings(defaults=job.settings.defaults))
        stage, tick = cls(job, 0), Record(0, 0, b"X", b'{"time": 1, "price": 1}')
        stage.process(Batch({stage._raw[0]: [tick]}, {}, 0.0, final=True), Outbox(0))
        stage.save()

    def restore(self, state: Mapping[str, bytes]) -> None:
        self.instruments.restore(state)
        self._welcomed = len(self.instruments.names)
        if _SHARED in state:
            shared = msgspec.msgpack.decode(state[_SHARED], type=_Shared)
            self._held = [(record, _decode_control(record)) for record in shared.held]
            self.instruments.ledger.early = np.frombuffer(shared.early, VERDICT)
            self._former = Settings(defaults=shared.defaults, instruments=shared.instruments)
            self._first = Settings(shared.first_defaults, shared.first_instruments)

    def save(self) -> dict[str, bytes]:
        shared = _Shared(
            self.job.settings.defaults,
            self.job.settings.instruments,
            self._first.defaults,
            self._first.instruments,
            [record for record, _ in self._held],
            self.instruments.ledger.early.tobytes(),
        )
        return self.instruments.save() | {_SHARED: msgspec.msgpack.encode(shared)}

    def process(self, batch: Batch, out: Outbox) -> None:
        turn = Turn(self.job, self.instruments, batch, out)
        self.instruments.ledger.begin(batch.note)
        turn.release(np.zeros(0, VERDICT))
        if self._former is not None:
            self._journal_settings(turn, range(len(self.instruments.names)), self._former)
            self._former = None
        for sentence in batch.lost:
            turn.alert(None, "gap", sentence)

        unread = {topic: batch.records[topic] for topic in self._raw if topic in batch.records}
        for record, control in self._due_controls(turn, batch):
            self._judge(turn, _take_before(unread, control.after))
            self._obey(turn, record, control)
        self._judge(turn, unread)

        self._mind_the_quiet(turn, batch)
        if behind := self.instruments.ledger.behind():
            turn.release(self.instruments.bank.flush(behind))
        out.note = self.instruments.ledger.note()

    def committed(self, batch: Batch) -> None:
        self._archive.write_if_due(batch, self.instruments)

    def _judge(self, turn: Turn, records: Mapping[str, list[Record]]) -> None:
        if any(records.values()):
            decoder = TickDecoder(self.job.settings, self.instruments.slot)
            for topic, own in records.items():
                decoder.read(topic, self.partition, own)
            turn.bury(decoder.dead)
            self._welcome(turn)
            turn.judge(decoder.finish())

    def _due_controls(self, turn: Turn, batch: Batch) -> list[tuple[Record, ControlMessage]]:
        """A control is held until the ticks that were there before it have been read."""
        for record in batch.records.get(self.job.topic("control"), ()):
            try:
                self._held.append((record, _decode_control(record)))
            except (ValueError, RecursionError) as error:
                self._refuse(turn, record, error)
        due, held = self._held[:0], self._held[:0]
        for record, control in self._held:
            waits = any(batch.offsets[t] < at for t, at in control.after.items() if t in self._raw)
            (held if waits else due).append((record, control))
        self._held = held
        return due

    def _obey(self, turn: Turn, record: Record, control: ControlMessage) -> None:
        try:
            chosen = self._addressees(control)
        except (BadRecord, InputError) as error:
            return self._refuse(turn, record, error)
        self._welcome(turn)
        if control.action == "flush":
            return turn.flush(np.array(chosen, np.int64), "control")
        details = {key: getattr(control, key) for key in ("factor", "level", "checkpoint")}
        for slot in chosen:
            try:
                turn.apply(slot, turn.entry(slot, control.action, "control", **details))
            except InputError as error:
                self._refuse(turn, record, error)
        return None

    def _addressees(self, control: ControlMessage) -> list[int]:
        """The slots that a control is for. Only a sound checkpoint makes a new instrument."""
        slots = self.instruments.slots
        pattern = as_name(control.instrument, "instrument", self.job.settings.limits)
        if not pattern:
            raise InputError("it names no instrument")
        if control.checkpoint is not None:
            checkpoint.decode(control.checkpoint)
        if control.action == "load" or pattern in slots:
            return [self.instruments.slot(pattern)]
        return [slot for name, slot in slots.items() if fnmatchcase(name, pattern)]

    def _refuse(self, turn: Turn, record: Record, error: Exception) -> None:
        source = source_header(self.job.topic("control"), self.partition, record.offset)
        turn.bury([(record, source, BadRecord("bad_control", str(error)))])

    def _mind_the_quiet(self, turn: Turn, batch: Batch) -> None:
        """Quiet is measured up to `complete_until`, so a worker that is catching up is not idle."""
        instruments, settings = self.instruments, self.job.settings
        holds_back = (instruments.room.queues["length"] > 0) | (
            instruments.tallies.records["ticks"] > 0
        )
        is_idle = instruments.watch.quiet_since(batch.complete_until - settings.worker.idle_seconds)
        if len(slots := np.flatnonzero(holds_back & (is_idle | batch.final))):
            turn.flush(slots, "until" if batch.final else "idle")
        for slot in instruments.watch.fall_silent(batch.complete_until):
            instruments.changed[slot] = True
            turn.alert(slot, "silent", f"no tick has come for {settings.alerts.silent_seconds:g} s")

    def _welcome(self, turn: Turn) -> None:
        """Make the instruments known that have just had a slot."""
        names = self.instruments.names
        slots, self._welcomed = range(self._welcomed, len(names)), len(names)
        sightings = (Sighting(names[slot], self.partition) for slot in slots)
        turn.send("instruments", sightings, partition=0)
        self._journal_settings(turn, slots, self._first)

    def _journal_settings(self, turn: Turn, slots: range, former: Settings) -> None:
        for slot in slots:
            name = self.instruments.names[slot]
            if (given := given_settings(self.job.settings, name)) != given_settings(former, name):
                self.instruments.changed[slot] = True
                turn.send("journal", [turn.entry(slot, "settings", "restart", settings=given)])


def _decode_control(record: Record) -> ControlMessage:
    return msgspec.json.decode(record.value or b"", type=ControlMessage)


def _take_before(
    unread: dict[str, list[Record]], ends: Mapping[str, int]
) -> dict[str, list[Record]]:
    taken = {}
    for topic in unread.keys() & ends.keys():
        count = bisect.bisect_left(unread[topic], ends[topic], key=attrgetter("offset"))
        taken[topic], unread[topic] = unread[topic][:count], unread[topic][count:]
    return {topic: taken[topic] for topic in unread if topic in taken}
