"""One partition's transactional producer: results and state, all or nothing."""

from collections.abc import Callable, Sequence

from confluent_kafka import KafkaError, KafkaException, Message

from pipeline.agents.stage import Outbox
from pipeline.kafka.cluster import REQUEST_SECONDS, Cluster
from pipeline.wire.records import OutgoingRecords

_TRY_SECONDS = 1.0
_MAX_TRIES = 4
_OPENED = b"opened"

PRODUCER = {
    # A commit sends at once whatever lingers, so this only makes batches large.
    "linger.ms": 20,
    "batch.num.messages": 100_000,
    "queue.buffering.max.messages": 1_000_000,
    "queue.buffering.max.kbytes": 2**15,  # or else a large snapshot would lie there whole
    # The broker is still ending the last transaction when the next begins, and asks for a retry.
    "retry.backoff.ms": 2,
    "retry.backoff.max.ms": 200,
}


class Transactions:
    """Its id is the same in whichever worker has the partition, so there is one writer at most.

    `check` is called while the broker does not answer, and may raise to give up. `patience` is
    the seconds by which to outwait the usual time, for a cluster that has proved to be slow.
    """

    def __init__(
        self,
        cluster: Cluster,
        group: str,
        partition: int,
        check: Callable[[], None],
        patience: int = 0,
    ) -> None:
        self._producer = cluster.producer({**PRODUCER, "transactional.id": f"{group}.{partition}"})
        self._partition = partition
        self._check, self._patience = check, patience

    def fence(self, topics: Sequence[str]) -> None:
        """Shut out the partition's last owner, and end the transaction that it left open."""
        # Left to itself, librdkafka may take a second to connect, or to look up a new topic.
        for topic in topics:
            self._producer.list_topics(topic, timeout=REQUEST_SECONDS)
        self._retry(self._producer.init_transactions)

    def mark_end(self, changelog: str) -> int:
        """Write a record, and return the offset after it: the changelog's true end.

        A broker that only believes itself to be the leader would tell of an earlier end.
        """
        while True:
            end = self.commit(Outbox(self._partition), changelog, [(_OPENED, b"")])
            if end:
                return end
            self._check()

    def commit(self, out: Outbox, changelog: str, pieces: Sequence[tuple[bytes, bytes]]) -> int:
        """Write one transaction, and return the changelog's offset after `pieces`."""
        producer = self._producer
        producer.begin_transaction()
        for topic, partition, records in out.outgoing:
            self._produce(topic, partition, records)
        self._produce(changelog, self._partition, [(*piece, None) for piece in pieces[:-1]])
        delivered: list[Message] = []
        key, value = pieces[-1]
        while True:
            try:
                producer.produce(
                    changelog, value, key, self._partition, lambda _, last: delivered.append(last)
                )
                break
            except BufferError:
                self._make_room()
        self._retry(producer.commit_transaction)
        # A record that was retried may be reported without its offset. Too low a one is safe.
        return max(delivered[0].offset() or 0, -1) + 1

    def close(self) -> None:
        """Drop whatever is unsent. The next owner aborts an open transaction."""
        self._producer.purge(blocking=False)
        del self._producer  # which ends its threads and connections

    def _produce(self, topic: str, partition: int, records: OutgoingRecords) -> None:
        produce = self._producer.produce
        for key, value, headers in records:
            while True:
                try:
                    # By position, since a keyword would cost a third more.
                    produce(topic, value, key, partition, None, None, 0, headers)  # type: ignore[arg-type]
                    break
                except BufferError:
                    self._make_room()

    def _make_room(self) -> None:
        unsent = len(self._producer)
        if self._producer.flush(_TRY_SECONDS) >= unsent:
            self._check()

    def _retry(self, call: Callable[[float], None]) -> None:
        """Retry while there is progress. librdkafka can get stuck, and a new producer cures it."""
        unsent, tries = len(self._producer), 0
        while True:
            try:
                return call(_TRY_SECONDS)
            except KafkaException as failure:
                error: KafkaError = failure.args[0]
                tries = 0 if len(self._producer) < unsent else tries + 1
                unsent = len(self._producer)
                if not error.retriable() or tries >= _MAX_TRIES + self._patience:
                    raise
                if tries:
                    self._check()
