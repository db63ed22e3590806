"""Looking single verdicts up on a result topic, and the amendments that overrule them."""

import contextlib
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import msgspec

from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_range, read_topic
from pipeline.kafka.sending import Sender
from pipeline.kafka.topics import amendments_topic
from pipeline.ticks.times import parse_times
from pipeline.wire.codecs.encoding import BadRecord
from pipeline.wire.codecs.formats import read_result
from pipeline.wire.messages import Amendment, as_record
from pipeline.wire.records import SOURCE, Record
from pipeline.wire.results.table import is_frame

_FIRST_WINDOW = 20_000  # offsets


class Published(NamedTuple):
    """One verdict. Its fields have times in ns."""

    fields: dict[str, Any]
    source: str
    """TOPIC:PARTITION:OFFSET of its raw record."""


def find_verdict(
    cluster: Cluster, topic: str, instrument: str, field: str, least: int
) -> Published | None:
    """An instrument's first verdict from which on `field`, seq or time, is at least `least`.

    It reads ever longer stretches backwards from the end, so a recent verdict is found quickly.
    """
    partitions = range(cluster.topic(topic).partitions)
    firsts = cluster.offsets(topic, partitions, "earliest")
    ends = cluster.offsets(topic, partitions, "latest", committed=True)
    best, window = None, _FIRST_WINDOW
    while any(end > firsts[partition] for partition, end in ends.items()):
        ends = {partition: end for partition, end in ends.items() if end > firsts[partition]}
        for partition, end in ends.items():
            start = ends[partition] = max(firsts[partition], end - window)
            records = read_range(cluster, topic, partition, start, end)
            verdicts = list(verdicts_in(records, instrument))
            if not verdicts:
                continue
            for verdict in reversed(verdicts):
                if verdict.fields[field] >= least:
                    best = verdict
                elif field == "seq" or verdict.fields["accepted"]:  # else its time may be wrong
                    return best
            ends = {partition: start}  # the others do not have this instrument
            break
        window = min(4 * window, 50 * _FIRST_WINDOW)
    return best


def verdicts_in(records: Iterable[Record], instrument: str | None = None) -> Iterator[Published]:
    """The verdicts in records, of one instrument or of all."""
    # Every format has a name's bytes as they are, unless JSON must escape some.
    needle = (instrument or "").encode()
    needle = needle if msgspec.json.encode(instrument)[1:-1] == needle else b""
    for record in (each for each in records if needle in (each.value or b"")):
        try:
            fields = read_result(record.value)
            columns = fields if is_frame(fields) else {name: [v] for name, v in fields.items()}
            columns["time"] = parse_times(columns["time"], "ns").tolist()
        except (BadRecord, KeyError):
            continue  # only workers write here, so this is a stray
        source = (dict(record.headers).get(SOURCE) or b"").decode(errors="replace")
        for values in zip(*columns.values(), strict=True):
            row = dict(zip(columns, values, strict=True))
            if "seq" in row and instrument in (None, row.get("instrument")):
                yield Published(row, source)


def send_amendment(cluster: Cluster, prefix: str, amendment: Amendment) -> None:
    topic = amendments_topic(cluster, prefix)
    with Sender(cluster) as sender:
        sender.send(topic.name, [as_record(amendment)], 0)


def read_amendments(cluster: Cluster, prefix: str) -> list[Amendment]:
    """All amendments so far, oldest first."""
    found: list[Amendment] = []
    topic = cluster.find(f"{prefix}.amendments")
    if topic:
        for message in (each for batch in read_topic(cluster, topic.name) for each in batch):
            with contextlib.suppress(ValueError, RecursionError):  # a stray
                found.append(msgspec.json.decode(message.value() or b"", type=Amendment))
    return found
