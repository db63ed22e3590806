"""What the stages share that turn each instrument's accepted ticks into a topic of their own."""

from collections.abc import Sequence
from fnmatch import fnmatchcase

from pipeline.agents.stage import Batch, Job, Wiring
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.topics import ensure_like
from pipeline.ticks.accepted import Accepted
from pipeline.wire.accepted import decode_accepted


def wire_through(job: Job, cluster: Cluster, source: str, target: str) -> Wiring:
    """From one of the pipeline's topics to another, partition by partition."""
    topic = cluster.topic(job.topic(source))
    return Wiring([topic], [ensure_like(cluster, job.topic(target), topic)])


def chosen_ticks(batch: Batch, topic: str, globs: Sequence[str]) -> Accepted:
    """A result topic's accepted ticks, of the instruments that match a glob."""
    accepted = decode_accepted(batch.records.get(topic, ()))
    names = [name for name in accepted.names if any(fnmatchcase(name, glob) for glob in globs)]
    return Accepted(names, accepted.of(names))
