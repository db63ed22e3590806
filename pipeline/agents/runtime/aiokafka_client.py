"""aiokafka's network client, changed so that one silent broker holds nothing else up.

As it comes, it has one timeout for all requests, which must be long enough for a rebalance. It
connects to one broker at a time, keeps asking a frozen broker, and lets brokers create any topic
that it asks about. This leans on its private parts.
"""

import asyncio
import contextlib
import random
import time
from collections import defaultdict
from typing import Any

import aiokafka
from aiokafka.client import AIOKafkaClient, ConnectionGroup
from aiokafka.conn import CloseReason
from aiokafka.errors import KafkaError
from aiokafka.protocol.group import JoinGroupRequest, SyncGroupRequest
from aiokafka.protocol.metadata import MetadataRequest

_SECOND_OPINION_SECONDS = 0.5


def make_consumer(**options: Any) -> aiokafka.AIOKafkaConsumer:
    """A consumer whose `request_timeout_ms` holds for all but a rebalance's requests."""
    consumer = aiokafka.AIOKafkaConsumer(**options)
    client: Any = consumer._client
    client.__class__ = _Client
    client.adopt((options["rebalance_timeout_ms"] + options["request_timeout_ms"]) / 1000)
    return consumer


class _Client(AIOKafkaClient):
    _conns: dict[tuple[Any, Any], Any]
    _get_conn_lock: Any = contextlib.nullcontext()  # each connection has its own lock instead

    def adopt(self, rebalance_seconds: float) -> None:
        self._rebalance_seconds = rebalance_seconds
        self._locks: dict[tuple[Any, Any], asyncio.Lock] = defaultdict(asyncio.Lock)
        self._answered_at: dict[int, float] = {}

    async def send(
        self, node_id: Any, request: Any, *, group: Any = ConnectionGroup.DEFAULT
    ) -> Any:
        is_rebalance = isinstance(request, JoinGroupRequest | SyncGroupRequest)
        conn = await self._get_conn(node_id, group=group) if is_rebalance else None
        if conn is None:
            return await super().send(node_id, request, group=group)
        # These are answered only when every member has finished its batch and its snapshot.
        usual, conn._request_timeout = conn._request_timeout, self._rebalance_seconds
        try:
            return await super().send(node_id, request, group=group)
        finally:
            conn._request_timeout = usual

    def get_random_node(self) -> Any:
        return next(iter(self._liveliest_first()), None)

    async def _get_conn(
        self, node_id: Any, *, group: Any = ConnectionGroup.DEFAULT, no_hint: bool = False
    ) -> Any:
        async with self._locks[node_id, group]:
            return await super()._get_conn(node_id, group=group, no_hint=no_hint)

    async def _metadata_update(self, cluster_metadata: Any, topics: Any) -> bool:
        """Ask the broker that answered last, and another each time that the answer is late."""
        request = MetadataRequest(list(topics or ()), allow_auto_topic_creation=False)
        nodes = self._liveliest_first()
        asking: set[asyncio.Task[Any]] = set()
        while nodes or asking:
            if nodes:
                asking.add(asyncio.create_task(self._ask(nodes.pop(0), request)))
            patience = _SECOND_OPINION_SECONDS if nodes else None
            done, asking = await asyncio.wait(
                asking, timeout=patience, return_when="FIRST_COMPLETED"
            )
            metadata = next(filter(None, (task.result() for task in done)), None)
            if metadata:
                cluster_metadata.update_metadata(metadata)
                self._hang_up_on_absent_brokers()
                return True
        cluster_metadata.failed_update(None)
        await asyncio.sleep(self._retry_backoff)
        # The last answer may list only brokers that have gone.
        with contextlib.suppress(KafkaError):
            await self.bootstrap()
        return False

    async def _ask(self, node_id: int, request: MetadataRequest) -> Any:
        try:
            metadata = await self.send(node_id, request)
        except (KafkaError, KeyError):  # the second, if the connection has just been replaced
            return None
        self._answered_at[node_id] = time.monotonic()
        return metadata if metadata.brokers else None

    def _liveliest_first(self) -> list[int]:
        nodes = [broker.nodeId for broker in self.cluster.brokers()]
        random.shuffle(nodes)
        return sorted(nodes, key=lambda node: -self._answered_at.get(node, 0))

    def _hang_up_on_absent_brokers(self) -> None:
        """The cluster has given up on them, so a request that waits for one waits in vain."""
        present = {broker.nodeId for broker in self.cluster.brokers()}
        for (node_id, _), conn in list(self._conns.items()):
            if node_id not in present and conn.connected():
                conn.close(reason=CloseReason.SHUTDOWN)
