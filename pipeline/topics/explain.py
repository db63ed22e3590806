"""`olsen explain --broker`: judge a live tick again, and hold that against what was published."""

import itertools
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

import msgspec
import numpy as np
import polars as pl

from pipeline.agents.checkpoints import fetch_stage
from pipeline.agents.stage import Job
from pipeline.agents.stages.cleaning.archive import archive_folder, dated_files
from pipeline.cleaning.results import VERDICT_FIELDS, with_verdicts
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_range, read_sightings, read_topic
from pipeline.kafka.registry import schema_lookup
from pipeline.kafka.topics import is_routed, raw_names
from pipeline.kafka.verdicts import Published, find_verdict, read_amendments, verdicts_in
from pipeline.olsen.explain import Explanation
from pipeline.olsen.statefile import StateFile, read_state
from pipeline.report.explanation import explanation_lines
from pipeline.session.replay import JournalReplay
from pipeline.session.session import FilterSession, Judged
from pipeline.settings import Settings
from pipeline.settings.input import InputSettings
from pipeline.tape.fields import TAPE_FIELDS
from pipeline.ticks.mapping import origin_text
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES, VERDICT, Role, origin_id
from pipeline.ticks.times import as_datetimes, parse_times
from pipeline.wire.codecs.encoding import ENCODE, BadRecord
from pipeline.wire.messages import JournalEntry
from pipeline.wire.raw.decoder import DecodedTicks, TickDecoder
from pipeline.wire.records import Record

_RECORDS = 5000
_CLOCK_SECONDS = 600  # by which the clocks of workers and brokers may differ
_COMPARED = ("accepted", "credibility", "reason", "correction")


class LiveExplanation(NamedTuple):
    lines: list[str]
    is_reproduced: bool


def explain_live(
    cluster: Cluster, job: Job, name: str, seq: int | None, time: int | None, folder: Path | None
) -> LiveExplanation:
    """Explain the tick with a `seq`, or the first one from a `time` on.

    The run starts from the latest dated checkpoint in `folder` that lies before the tick, or else
    from the start of the raw topic.
    """
    if (partition := read_sightings(cluster, job.prefix).get(name)) is None:
        raise InputError(f"the pipeline {job.prefix} has seen no instrument {name!r}")
    field, least = ("seq", seq) if time is None else ("time", time)
    realtime = find_verdict(cluster, job.topic("realtime"), name, field, least or 0)
    if seq is None:
        if realtime is None:
            raise InputError(f"{job.topic('realtime')} has no verdict of {name} from that time on")
        seq = int(realtime.fields["seq"])
    historical = find_verdict(cluster, job.topic("historical"), name, "seq", seq)
    published = {
        mode: found
        for mode, found in (("real-time", realtime), ("historical", historical))
        if found and found.fields["seq"] == seq
    }
    stage = fetch_stage(cluster, job, partition)
    routed = is_routed(cluster, job.prefix, stage.settings)
    for found in [] if routed else published.values():  # it may have been moved since
        if (then := int(found.source.split(":")[-2])) != partition:
            partition, stage = then, fetch_stage(cluster, job, then)
    folder = folder or archive_folder(job)
    path, state = _checkpoint_before(dated_files(folder, job.prefix, partition), name, seq)
    rerun = _Rerun(stage.first_settings, name, seq)
    read = _merged_ticks if routed else _raw_ticks
    ticks = read(cluster, job._replace(settings=stage.settings), partition, state, rerun)
    rerun.run(state, _journal(cluster, job), ticks)
    start = (
        f"the checkpoint {path}"
        if path
        else f"the start of the {'real-time' if routed else 'raw'} topic"
    )
    differences = list(rerun.differences(published))
    if rerun.grounds is None and not published:
        raise InputError(f"{name} has no tick with seq {seq} in what the topics still hold")
    if differences:
        lines = [f"The published verdict could NOT be reproduced from {start}:", *differences]
        lines.append(
            "That topic may have lost its start, or another release may have judged the tick. "
            + (
                ""
                if path
                else f"No dated checkpoint in {folder} lies before it; give --checkpoints."
            )
        )
    elif published:
        lines = [f"Reproduced the published {' and '.join(published)} verdict from {start}."]
    else:
        lines = [
            f"No verdict of this tick is on the topics, so this run from {start} is unchecked."
        ]
    for each in read_amendments(cluster, job.prefix):
        if (each.instrument, each.seq) == (name, seq):
            verb, note = (
                "accepted" if each.accepted else "rejected",
                f": {each.note!r}" * bool(each.note),
            )
            lines.append(f"An operator {verb} it at {each.amended_at}{note}.")
    return LiveExplanation([*lines, *rerun.lines()], bool(published) and not differences)


class _Rerun(FilterSession):
    """A session that asks one filter for its grounds, just before the tick that gets `seq`."""

    def __init__(self, settings: Settings, name: str, seq: int) -> None:
        super().__init__(settings, threads=1)
        self.grounds: Explanation | None = None
        self.origins: dict[int, str] = {}
        self._name, self._seq = name, seq
        self._tick: Any = None
        self._final = np.zeros(0, VERDICT)

    def slot_if_related(self, name: str) -> int:
        """Only the instrument's own family bears on its verdicts."""
        if not self._is_related(name):
            raise BadRecord("no_instrument", "it is of no concern here")
        return self.slot(name)

    def run(self, state: StateFile, journal: list[JournalEntry], ticks: Iterator[Array]) -> None:
        journal = [each for each in journal if self._is_related(each.instrument)]
        is_later = parse_times([each.applied_at for each in journal]) / 1e9 > state.as_of
        earlier = (each for each, later in zip(journal, is_later, strict=True) if not later)
        for name, entry in {e.instrument: e for e in earlier if e.action == "settings"}.items():
            self.apply(self.slot(name), entry)
        for name, saved in state.checkpoints.items():
            if self._is_related(name):
                self.load(name, saved)
        replay, slot = (
            JournalReplay(list(itertools.compress(journal, is_later))),
            self.slot(self._name),
        )
        finals = itertools.chain((replay.process(self, each).final for each in ticks), [None])
        for final in finals:
            final = self.flush() if final is None else final
            self._final = final[(final["slot"] == slot) & (final["seq"] == self._seq)]
            if len(self._final):
                return

    def process(self, ticks: Array) -> Judged:
        slot = self.slot(self._name)
        rows = np.flatnonzero(ticks["slot"] == slot)
        rows = rows[self.overlaps.preview(slot, ticks[rows]) & (ticks["role"][rows] == Role.LIVE)]
        ahead = self._seq - self.bank.progress(slot).seq
        if not 0 <= ahead < len(rows):
            return super().process(ticks)
        before, row = super().process(ticks[: rows[ahead]]), rows[ahead]
        self._tick, self.grounds = ticks[row].copy(), self.bank.explain(ticks[row : row + 1])
        after = super().process(ticks[row:])
        realtime = np.concatenate([before.realtime, after.realtime], dtype=VERDICT)
        return Judged(realtime, np.concatenate([before.final, after.final], dtype=VERDICT))

    def differences(self, published: Mapping[str, Published]) -> Iterator[str]:
        if self.grounds is None:
            own = {mode: dict.fromkeys(_COMPARED) for mode in published}
        else:
            own = {"real-time": vars(self.grounds), "historical": self._rows()[1]}
        for mode, (fields, _) in published.items():
            is_same_tick = self.grounds is not None and fields["time"] == self._tick["time"]
            if not is_same_tick or any(fields[name] != own[mode][name] for name in _COMPARED):
                told = ", ".join(f"{name} {fields[name]}" for name in _COMPARED)
                yield f"  The published {mode} verdict has {told}."

    def lines(self) -> Iterator[str]:
        if self.grounds is not None:
            tick, final = self._rows()
            yield from explanation_lines(tick, self.grounds, final, self.origins)

    def _is_related(self, name: str) -> bool:
        return self._families.group(name) == self._families.group(self._name)

    def _rows(self) -> tuple[dict[str, Any], dict[str, Any]]:
        lanes = BAR_LANES if self._tick["is_bar"] else QUOTE_LANES
        prices = {name: [float(self._tick["values"][lane])] for name, lane in lanes.items()}
        origin = self.origins.get(int(self._tick["origin"]))
        names = {"time": as_datetimes([self._tick["time"]]), "instrument": [self._name]}
        tick = pl.DataFrame({**names, **prices, "origin": [origin]}).fill_nan(None)
        frames = tick, with_verdicts(tick, self._final, is_final=True)
        first, second = (
            each.with_columns(pl.col(pl.Datetime).to_physical()).row(0, named=True)
            for each in frames
        )
        return first, second


def _checkpoint_before(paths: list[Path], name: str, seq: int) -> tuple[Path | None, StateFile]:
    for path in reversed(paths):
        state = read_state(path)
        if state.offsets and name in state.checkpoints:
            scratch = FilterSession(Settings(), threads=1)
            if scratch.bank.progress(scratch.load(name, state.checkpoints[name])).seq <= seq:
                return path, state
    return None, StateFile({})


def _journal(cluster: Cluster, job: Job) -> list[JournalEntry]:
    batches = read_topic(cluster, job.topic("journal"))
    values = (each.value() or b"" for batch in batches for each in batch)
    try:
        return [msgspec.json.decode(value, type=JournalEntry) for value in values]
    except ValueError as error:
        raise InputError(
            f"{job.topic('journal')} has an entry that cannot be read: {error}"
        ) from None


def _raw_ticks(
    cluster: Cluster, job: Job, partition: int, state: StateFile, rerun: _Rerun
) -> Iterator[Array]:
    """A partition's ticks of the instrument's family, from the one raw topic."""
    (topic,) = raw_names(job.prefix, job.settings)
    end = cluster.offsets(topic, [partition], "latest", committed=True)[partition]
    records = read_range(cluster, topic, partition, state.offsets.get(topic, 0), end)
    schemas_of = schema_lookup(job.settings)
    while batch := list(itertools.islice(records, _RECORDS)):
        schemas = schemas_of(batch)
        decoder = TickDecoder(job.settings, rerun.slot_if_related, rerun.clocks, schemas)
        decoder.read(topic, partition, batch)
        yield _finished(decoder, rerun)


def _merged_ticks(
    cluster: Cluster, job: Job, partition: int, state: StateFile, rerun: _Rerun
) -> Iterator[Array]:
    """The same from the real-time verdicts, which record the order of merged topics."""
    topic, settings = job.topic("realtime"), job.settings
    since = int(max(state.as_of - _CLOCK_SECONDS, 0) * 1000)
    start = cluster.offsets(topic, [partition], since)[partition]
    end = cluster.offsets(topic, [partition], "latest", committed=True)[partition]
    verdicts = verdicts_in(read_range(cluster, topic, partition, end if start < 0 else start, end))
    layouts = {
        name: InputSettings(
            time_unit="ns", **{key: getattr(settings.input_for(name), key) for key in TAPE_FIELDS}
        )
        for name in raw_names(job.prefix, settings)
    }
    plain = msgspec.structs.replace(settings, input=InputSettings(time_unit="ns"), topics=layouts)
    firsts = {name: rerun.bank.progress(slot).seq for name, slot in rerun.slots.items()}
    while batch := list(itertools.islice(verdicts, _RECORDS)):
        decoder = TickDecoder(plain, rerun.slot_if_related)
        for fields, source in batch:
            if fields["seq"] >= firsts.get(fields["instrument"], 0):
                tick = {
                    k: fields.get(f"raw_{k}", v)
                    for k, v in fields.items()
                    if k not in VERDICT_FIELDS
                }
                record = Record(0, -1, tick["instrument"].encode(), ENCODE["msgpack"](tick))
                decoder.read(source.partition(":")[0], partition, [record])
        yield _finished(decoder, rerun)


def _finished(decoder: TickDecoder, rerun: _Rerun) -> Array:
    rerun.origins |= _origins(read := decoder.finish())
    return read.ticks


def _origins(read: DecodedTicks) -> dict[int, str]:
    _, rows = np.unique(read.ticks["origin"], return_index=True)
    names = []
    for row in rows[read.ticks["origin"][rows] > 0].tolist():
        others = read.others[row]
        names.append(origin_text(others[0] if len(read.contexts[row].shape.others) > 1 else others))
    return {origin_id(name): name for name in names if name}
