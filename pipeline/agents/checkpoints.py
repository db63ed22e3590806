"""Taking checkpoints out of a pipeline, and handing it some. No worker need be running."""

from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path

from pipeline.agents.cleaning.stage import Cleaning
from pipeline.agents.recovery import read_changelog, revive
from pipeline.agents.stage import Job
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster, Topic
from pipeline.kafka.reading import read_partitions, read_sightings, to_record
from pipeline.kafka.sending import PARTITIONERS, Sender, partition_of
from pipeline.kafka.topics import ensure_like, raw_topics, state_name
from pipeline.olsen import checkpoint
from pipeline.olsen.statefile import StateFile, read_state
from pipeline.wire.families import Families
from pipeline.wire.messages import ControlMessage, as_record
from pipeline.wire.table import Contents
from pipeline.wire.ticks import TickDecoder

_SAMPLE = 1000  # the latest records of a raw partition, which show what instruments are on it


def fetch_checkpoints(cluster: Cluster, job: Job) -> dict[str, bytes]:
    """Each instrument's checkpoint as of the last commit, worked out from the changelog."""
    topic = cluster.topic(state_name(job.prefix, Cleaning.name))
    ends = cluster.offsets(topic.name, range(topic.partitions), "latest", committed=True)
    found: dict[str, bytes] = {}
    for partition, end in ends.items():
        pieces: dict[bytes, bytes] = {}
        for more, _ in read_changelog(cluster, topic.name, partition, 0, end):
            pieces |= more
        stage, _ = revive(Cleaning, job, partition, Contents(pieces), as_stored=True)
        found |= stage.instruments.checkpoints()
    return found


def read_checkpoints(paths: Iterable[Path]) -> StateFile:
    """State files as one. A folder, such as that of one date, stands for the files in it."""
    checkpoints: dict[str, bytes] = {}
    pending = b""
    for path in paths:
        files = sorted(path.glob("*.state")) if path.is_dir() else [path]
        if not files:
            raise InputError(f"{path} holds no .state file; name the folder of one date")
        for file in files:
            state = read_state(file)
            for name, saved in state.checkpoints.items():
                try:
                    checkpoint.decode(saved)
                except InputError as error:
                    raise InputError(f"{file}, {name}: {error}") from None
            checkpoints |= state.checkpoints
            pending = pending or state.pending
    return StateFile(checkpoints, pending)


def send_checkpoints(cluster: Cluster, job: Job, checkpoints: Mapping[str, bytes]) -> None:
    """Send each checkpoint to the partition that its instrument was seen on, or else hashes to."""
    raw = raw_topics(cluster, job.prefix, job.settings)
    topic = ensure_like(cluster, job.topic("control"), raw[0])
    homes = read_sightings(cluster, job.prefix)
    for each in raw:
        homes |= _latest_homes(cluster, job, each)
    families = Families(job.settings)
    family_homes = {families.head(name) or name: at for name, at in homes.items()}
    partitioner = cluster.options.get("partitioner") or _likely_partitioner(
        family_homes, topic.partitions
    )
    with Sender(cluster) as sender:
        for name, saved in checkpoints.items():
            head = families.head(name) or name
            likely = family_homes.get(head, partition_of(head, topic.partitions, partitioner))
            load = as_record(ControlMessage(name, "load", checkpoint=saved))
            sender.send(topic.name, [load], homes.get(name, likely))


def _likely_partitioner(homes: Mapping[str, int], partitions: int) -> str:
    """Java's, if it explains more of the known instruments than librdkafka's does."""

    def explained(partitioner: str) -> int:
        return sum(partition_of(name, partitions, partitioner) == at for name, at in homes.items())

    return max(PARTITIONERS.values(), key=explained)


def _latest_homes(cluster: Cluster, job: Job, topic: Topic) -> dict[str, int]:
    partitions = range(topic.partitions)
    firsts = cluster.offsets(topic.name, partitions, "earliest")
    ends = cluster.offsets(topic.name, partitions, "latest", committed=True)
    starts = {p: max(firsts[p], ends[p] - _SAMPLE) for p in partitions}
    homes: dict[str, int] = {}

    def note(partition: int, name: str) -> int:
        return homes.setdefault(name, partition)

    for messages in read_partitions(cluster, topic.name, starts, ends):
        for message in messages:
            decoder = TickDecoder(job.settings, partial(note, message.partition() or 0))
            decoder.read(topic.name, 0, [to_record(message)])
    return homes
