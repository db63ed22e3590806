"""Bringing a stage back from its table: the last snapshot, and then the batches since."""

from collections.abc import Callable, Iterator
from typing import TypeVar

import msgspec

from pipeline.agents.stage import Batch, Job, Outbox, Stage
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_partitions
from pipeline.settings import Settings
from pipeline.wire.table import JOB, Contents

Kind = TypeVar("Kind", bound=Stage)


def encode_job(job: Job) -> bytes:
    """What of a job bears on a stage's state. The client settings may hold secrets."""
    return msgspec.msgpack.encode(msgspec.structs.replace(job.settings, kafka={}))


def read_changelog(
    cluster: Cluster, topic: str, partition: int, start: int, end: int
) -> Iterator[tuple[dict[bytes, bytes], int]]:
    """Stretches of a changelog, each with the offset to carry on from."""
    for records in read_partitions(cluster, topic, {partition: start}, {partition: end}):
        if records:
            start = (records[-1].offset() or 0) + 1
        yield {record.key() or b"": record.value() or b"" for record in records}, start


def revive(
    kind: type[Kind],
    job: Job,
    partition: int,
    contents: Contents,
    check: Callable[[], None] = lambda: None,
    as_stored: bool = False,
) -> tuple[Kind, dict[str, bytes]]:
    """The stage as it was at its last commit, and the entries that its table has yet to get.

    It goes on under the job's settings, unless `as_stored`. `check` may raise to give up.
    """
    stored_job = contents.entry(JOB) if contents.position.offsets else encode_job(job)
    then = job._replace(settings=msgspec.msgpack.decode(stored_job, type=Settings))
    same = as_stored or stored_job == encode_job(job)
    state = contents.state()
    stage = kind(then if as_stored or not same else job, partition)
    stage.restore(state)
    for logged in contents.log():
        check()
        stage.process(msgspec.msgpack.decode(logged, type=Batch), Outbox(partition))
    if same:
        return stage, {}
    unsaved = stage.save()
    stage = kind(job, partition)
    stage.restore(state | unsaved)
    return stage, unsaved
