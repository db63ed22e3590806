"""One partition of a table in RocksDB: a local copy of the changelog, thrown away on any doubt."""

import logging
from collections.abc import Callable, Iterable

import msgspec
from rocksdict import WriteBatch

from pipeline.agents.driver import Databases
from pipeline.agents.recovery import read_changelog
from pipeline.kafka.cluster import Cluster
from pipeline.wire.table import Contents

log = logging.getLogger("olsen")

_STAMP = b"stamp"


class Store:
    """It holds only what has been committed, stamped with the changelog's id and next offset."""

    def __init__(self, databases: Databases, changelog: str, partition: int) -> None:
        self._databases = databases
        self._changelog = changelog
        self._partition = partition
        self._topic_id = ""

    def recover(self, cluster: Cluster, check: Callable[[], None]) -> Contents:
        """Catch up with the changelog, whose last writer must have been fenced by now."""
        self._topic_id = cluster.topic(self._changelog).id
        end = cluster.offsets(self._changelog, [self._partition], "latest")[self._partition]
        try:
            pieces, start = self._read(end)
        except Exception as error:  # RocksDB raises nothing more specific
            log.warning("%s[%d]: rebuilding the store: %s", self._changelog, self._partition, error)
            self._databases.destroy(self._partition)
            pieces, start = {}, 0
        for more, offset in read_changelog(cluster, self._changelog, self._partition, start, end):
            check()
            if more:
                self.write(more.items(), offset)
                pieces |= more
        return Contents(pieces)

    def write(self, pieces: Iterable[tuple[bytes, bytes]], next_offset: int) -> None:
        """Store committed records together with the offset that follows them."""
        batch = WriteBatch(raw_mode=True)
        for key, value in pieces:
            batch.put(key, value)
        batch.put(_STAMP, msgspec.msgpack.encode((self._topic_id, next_offset)))
        self._databases.open(self._partition).write(batch)

    def close(self) -> None:
        self._databases.close(self._partition)

    def _read(self, end: int) -> tuple[dict[bytes, bytes], int]:
        pieces = {}
        cursor = self._databases.open(self._partition).iter()
        try:
            cursor.seek_to_first()
            while cursor.valid():
                pieces[cursor.key()] = cursor.value()
                cursor.next()
            # A block that fails its checksum just ends the iteration, and only this tells.
            cursor.status()
        finally:
            del cursor  # a traceback would keep it, and it would keep the database locked
        if not pieces:
            return {}, 0
        topic_id, start = msgspec.msgpack.decode(pieces.pop(_STAMP))
        if topic_id != self._topic_id or start > end:
            raise ValueError("it is not a copy of this changelog")
        return pieces, start
