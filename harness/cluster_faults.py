"""Things that go wrong with the brokers of a cluster of three, and with the way to them."""

import contextlib
import re
import signal
import time
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from harness.faults import BROKER, Faults
from harness.network import Relay
from harness.rig import Rig
from pipeline.kafka.broker import LocalBroker, LocalCluster

FREEZE_SECONDS = 20
CUT_SECONDS = 15
HARASS_SECONDS = 0.7


@contextlib.contextmanager
def relayed_cluster(folder: Path) -> Iterator[tuple[LocalCluster, list[Relay]]]:
    """Three brokers, each of which can also be reached through a relay."""
    cluster = LocalCluster(folder, 3, properties=BROKER)
    with contextlib.ExitStack() as running:
        relays = [running.enter_context(Relay()) for _ in cluster.brokers]
        for broker, relay in zip(cluster.brokers, relays, strict=True):
            relayed = f"RELAYED://127.0.0.1:{relay.port}"
            names = ("CONTROLLER", "PLAINTEXT", "RELAYED")
            broker.properties |= {
                "listeners": f"RELAYED://127.0.0.1:{relay.target}",
                "advertised.listeners": f"PLAINTEXT://{broker.address},{relayed}",
                "listener.security.protocol.map": ",".join(f"{name}:PLAINTEXT" for name in names),
            }
        yield running.enter_context(cluster), relays


class ClusterFaults(Faults):
    """Each of these returns once every broker is back and in sync."""

    def __init__(
        self, rig: Rig, cluster: LocalCluster, relays: list[Relay], seed: int, **options: object
    ) -> None:
        self.brokers, self.relays = cluster.brokers, relays
        super().__init__(rig, cluster.brokers[0], seed, **options)

    def all(self) -> list[Callable[[], object]]:
        of_one_broker = (
            self.restart_broker,
            self.kill_broker,
            self.stall_broker,
            self.compact_changelog,
        )
        faults = [fault for fault in super().all() if fault not in of_one_broker]
        faults += [self.kill_leader, self.kill_coordinator, self.kill_controller]
        faults += [self.kill_two_brokers, self.rolling_restart, self.freeze_broker]
        if self.relays:
            faults += [self.cut_network, self.reset_connections]
        return faults

    def kill_leader(self) -> None:
        self._kill_brokers(self._leader(f"{self.rig.prefix}.raw"))

    def kill_coordinator(self) -> None:
        self._kill_brokers(self._leader("__transaction_state"))

    def kill_controller(self) -> None:
        """A broker names any node as the controller, so the quorum's own file is asked."""
        state = self.brokers[0].folder / "data" / "__cluster_metadata-0" / "quorum-state"
        leader = re.search(r'"leaderId":(-?\d+)', state.read_text())
        self._kill_brokers(self.brokers[max(int(leader[1]) if leader else 1, 1) - 1])

    def kill_two_brokers(self) -> None:
        down = self.random.sample(self.brokers, 2)
        for broker in down:
            broker.kill()
        time.sleep(10)
        self._bring_back(down)

    def rolling_restart(self) -> None:
        for broker in self.brokers:
            broker.stop()
            self._bring_back([broker])

    def freeze_broker(self) -> None:
        process = self.random.choice(self.brokers).process
        assert process is not None
        process.send_signal(signal.SIGSTOP)
        try:
            time.sleep(FREEZE_SECONDS)
            self.wait_for_flow()  # which must not wait for the thaw
        finally:
            process.send_signal(signal.SIGCONT)
        self._bring_back([])

    def cut_network(self) -> None:
        relay = self.random.choice(self.relays)
        relay.is_cut = True
        time.sleep(CUT_SECONDS)
        relay.is_cut = False

    def reset_connections(self) -> bool:
        """Returns whether there were any."""
        chosen = self.random.sample(self.relays, self.random.randint(1, len(self.relays)))
        return sum(relay.reset() for relay in chosen) > 0

    @contextlib.contextmanager
    def harassing(self, count: int, struck: Counter[str]) -> Iterator[None]:
        """Try so many quick faults during the block, and count those that take effect."""

        def strike(number: int) -> str | None:
            time.sleep(number * HARASS_SECONDS + self.random.uniform(0, HARASS_SECONDS))
            fault = self.random.choice((self.fence, self.fence, self.reset_connections))
            return fault.__name__ if fault() else None

        with ThreadPoolExecutor(count or 1) as pool:
            names = pool.map(strike, range(count))
            yield
            struck.update(filter(None, names))

    def _kill_brokers(self, broker: LocalBroker) -> None:
        broker.kill()
        self.wait_for_flow()  # which must not wait for its return
        self._bring_back([broker])

    def _leader(self, topic: str) -> LocalBroker:
        partition = self.random.choice(self.rig.cluster.describe([topic])[topic].partitions)
        return self.brokers[partition.leader.id - 1]

    def _bring_back(self, brokers: list[LocalBroker]) -> None:
        for broker in brokers:
            broker.launch()
        for broker in brokers:
            broker.wait_until_started()
        topics = [f"{self.rig.prefix}.{name}" for name in ("raw", "realtime", "filter.state")]

        def is_in_sync() -> bool:
            found = self.rig.cluster.describe([*topics, "__transaction_state"]).values()
            return all(each and len(p.isr) == 3 for each in found for p in each.partitions)

        self.rig.wait_for(is_in_sync)
