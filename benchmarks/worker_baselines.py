"""What the worker is measured against. Each copies PREFIX.raw to two topics, and judges nothing.

python -m benchmarks.worker_baselines bare|faust ADDRESS PREFIX
"""

import asyncio
import sys
import tempfile
from typing import Any

from confluent_kafka import OFFSET_BEGINNING, TopicPartition

from pipeline.kafka.cluster import Cluster

OUTPUTS = ("realtime", "historical")


def bare(address: str, prefix: str) -> None:
    """A transactional confluent-kafka loop, with the worker's own client settings."""
    from pipeline.agents.runtime.transactions import PRODUCER

    cluster = Cluster(address)
    raw = cluster.topic(f"{prefix}.raw")
    first, second = (f"{prefix}.{name}" for name in OUTPUTS)
    producer = cluster.producer({**PRODUCER, "transactional.id": prefix})
    for topic in (first, second):
        producer.list_topics(topic)
    producer.init_transactions()
    consumer = cluster.consumer(f"{prefix}.filter")
    consumer.assign([TopicPartition(raw.name, p, OFFSET_BEGINNING) for p in range(raw.partitions)])
    while True:
        records = consumer.consume(1, 1)
        if not records:
            continue
        producer.begin_transaction()
        for record in records + consumer.consume(20_000, 0):
            key, value, partition = record.key(), record.value(), record.partition()
            producer.produce(first, value, key, partition)
            producer.produce(second, value, key, partition)
        read = [place for place in consumer.position(consumer.assignment()) if place.offset >= 0]
        producer.send_offsets_to_transaction(read, consumer.consumer_group_metadata())
        producer.commit_transaction()


async def plain_faust(address: str, prefix: str, folder: str) -> None:
    """Faust as it comes: at least once, and no table."""
    import faust

    raw = {"key_serializer": "raw", "value_serializer": "raw"}
    app = faust.App(prefix, broker=f"kafka://{address}", datadir=folder, web_enabled=False, **raw)
    outputs = [app.topic(f"{prefix}.{name}") for name in OUTPUTS]

    @app.agent(app.topic(f"{prefix}.raw"))
    async def forward(stream: Any) -> None:
        async for key, value in stream.items():
            for topic in outputs:
                await topic.send(key=key, value=value)

    await app.start()
    await asyncio.Event().wait()


if __name__ == "__main__":
    which, *where = sys.argv[1:]
    if which == "bare":
        bare(*where)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            asyncio.run(plain_faust(*where, scratch))
