"""The pipeline's topics: their names, and what each must be like."""

import re
from collections.abc import Mapping

from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster, Topic
from pipeline.settings import Settings
from pipeline.wire.records import LARGEST_RECORD

COMPACTED = {
    "cleanup.policy": "compact",
    # Only closed segments are compacted, and a worker without local state reads all the rest.
    "segment.bytes": str(32 * 2**20),
    "segment.ms": str(10 * 60_000),
    "min.cleanable.dirty.ratio": "0.3",
}
KEPT_FOR_GOOD = {"retention.ms": "-1"}


def check_prefix(prefix: str) -> str:
    """A prefix goes into the names of topics and folders."""
    if not re.fullmatch(r"[A-Za-z0-9][A-Za-z0-9._-]{0,99}", prefix):
        raise InputError(f"the prefix is {prefix!r}; use up to 100 letters, digits and . _ -")
    return prefix


def raw_names(prefix: str, settings: Settings) -> tuple[str, ...]:
    """The topics that ticks arrive on."""
    return tuple(dict.fromkeys(settings.input.topics)) or (f"{prefix}.raw",)


def state_name(prefix: str, stage: str) -> str:
    """The changelog of a stage's table."""
    return f"{prefix}.{stage}.state"


def raw_topics(cluster: Cluster, prefix: str, settings: Settings) -> list[Topic]:
    """The raw topics, created if need be. They all have the same number of partitions."""
    names = raw_names(prefix, settings)
    existing = next(filter(None, map(cluster.find, names)), None)
    first = existing or cluster.ensure(names[0], settings.worker.partitions)
    return [ensure_like(cluster, name, first) for name in names]


def ensure_like(cluster: Cluster, name: str, model: Topic, config: Mapping[str, str] = {}) -> Topic:
    """A topic with as many partitions as `model`, so that an instrument has one number in both."""
    topic = cluster.ensure(name, model.partitions, config)
    if topic.partitions != model.partitions:
        raise InputError(
            f"{name} has {topic.partitions} partitions and {model.name} has {model.partitions}; "
            "they must match"
        )
    return topic


def check_writable(cluster: Cluster, name: str, compacted: bool = False) -> None:
    """Refuse a topic that would turn away the largest record, or let state expire."""
    config = cluster.topic_config(name)
    if int(config.get("max.message.bytes", LARGEST_RECORD)) < LARGEST_RECORD:
        raise InputError(f"{name} needs max.message.bytes of at least {LARGEST_RECORD}")
    if compacted and config.get("cleanup.policy", "compact") != "compact":
        raise InputError(f"{name} holds state, so it needs cleanup.policy=compact")


def sightings_topic(cluster: Cluster, prefix: str) -> Topic:
    """Where each instrument's partition is made known. One partition gives one view of them all."""
    return cluster.ensure(f"{prefix}.instruments", 1, KEPT_FOR_GOOD)
