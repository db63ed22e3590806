"""What the stages share that derive a topic from the filter's verdicts."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

import msgspec
import numpy as np
import polars as pl

from pipeline.agents.stage import Batch, Job, Outbox, Topology
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.topics import ensure_like
from pipeline.ticks.accepted import Marks
from pipeline.wire.results.accepted import decode_verdicts

_MAX_STEP = 1.0  # seconds; batches come twice a second, so a longer step was an outage


def one_to_one(job: Job, cluster: Cluster, source: str, target: str) -> Topology:
    """From one of the pipeline's topics to another, partition by partition."""
    topic = cluster.topic(job.topic(source))
    return Topology([topic], [ensure_like(cluster, job.topic(target), topic)])


def verdicts_to(job: Job, cluster: Cluster, source: str, target: str) -> Topology:
    """From a topic of verdicts to another topic. The build-up comes before the live ticks."""
    own, build_up = one_to_one(job, cluster, source, target), cluster.topic(job.topic("build-up"))
    return Topology([*own.inputs, build_up], own.outputs, prior=build_up.name)


def read_verdicts(
    job: Job, batch: Batch, source: str, globs: Sequence[str]
) -> tuple[pl.DataFrame, Marks] | None:
    """A batch's verdicts on the instruments that match a glob, if it has any.

    Those of the build-up come first, and have the seq -1.
    """
    frames, marks = [], []
    for suffix in ("build-up", source):
        if job.topic(suffix) in batch.records:
            verdicts, own = decode_verdicts(batch.records[job.topic(suffix)], job.settings)
            if suffix != source:
                verdicts = verdicts.with_columns(seq=pl.lit(-1, pl.Int64))
            frames.append(verdicts)
            marks.append(own)
    if not frames:
        return None
    verdicts = pl.concat(frames)
    names = verdicts["instrument"].unique()
    chosen = [name for name in names if any(fnmatchcase(name, glob) for glob in globs)]
    if not chosen:
        return None
    is_chosen = verdicts["instrument"].is_in(chosen).to_numpy()
    columns = (np.concatenate(parts)[is_chosen] for parts in zip(*marks, strict=True))
    return verdicts.filter(is_chosen), Marks(*columns)


class Uptime:
    """Seconds for which the stage has been running and caught up.

    By the wall clock, every instrument would seem to have fallen silent while the worker was down.
    Each reading goes into the batch's note, so a batch that is redone gets the same one.
    """

    def __init__(self, saved: bytes | None = None) -> None:
        self._seconds = msgspec.msgpack.decode(saved, type=float) if saved else 0.0
        self._watermarks = float("inf")

    def read(self, batch: Batch, out: Outbox) -> float:
        if batch.note:
            self._seconds = msgspec.msgpack.decode(batch.note, type=float)
        else:
            step = batch.watermark - self._watermarks
            self._seconds += min(max(step, 0.0), _MAX_STEP)
            self._watermarks = batch.watermark
        out.note = self.save()
        return self._seconds

    def save(self) -> bytes:
        return msgspec.msgpack.encode(self._seconds)
