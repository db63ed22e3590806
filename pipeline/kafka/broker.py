"""Real Apache Kafka brokers on loopback, in KRaft mode, without Docker."""

import base64
import contextlib
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Self

from pipeline.compiled import cache_folder
from pipeline.errors import InputError

KAFKA_VERSION = "4.1.0"
_COORDINATES = f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}+org.slf4j:slf4j-simple:1.7.36"
_OLDEST_JAVA = 17
_JAVA_OPTIONS = ("-Xmx1g", "-XX:+UseSerialGC")
_START_SECONDS = 120
_STOP_SECONDS = 30
_MAX_NODES = 9
_REPLICATED = ("default", "offsets.topic", "transaction.state.log")

_ONE_NODE = {
    "process.roles": "broker,controller",
    "node.id": 1,
    "controller.listener.names": "CONTROLLER",
    "inter.broker.listener.name": "PLAINTEXT",
    "listener.security.protocol.map": "CONTROLLER:PLAINTEXT,PLAINTEXT:PLAINTEXT,SASL_SSL:SASL_SSL",
    "num.partitions": 4,
    "offsets.topic.num.partitions": 1,
    "offsets.topic.replication.factor": 1,
    "transaction.state.log.num.partitions": 1,
    "transaction.state.log.replication.factor": 1,
    "transaction.state.log.min.isr": 1,
    "group.initial.rebalance.delay.ms": 0,
    # After a crash the controller waits this long before it lets the broker register again.
    "broker.session.timeout.ms": 4000,
    "broker.heartbeat.interval.ms": 500,
}


class LocalBroker:
    """One broker with its data in `folder`. As a context manager it starts and stops itself."""

    def __init__(
        self,
        folder: Path,
        port: int | None = None,
        properties: Mapping[str, object] = {},
        *,
        controllers: Sequence[int] = (),
        cluster_id: str | None = None,
    ) -> None:
        """`controllers` has the controller port of each node of its cluster, by node id from 1."""
        self._controllers, self._cluster_id = controllers, cluster_id or _new_cluster_id()
        self.folder = folder.resolve()
        self.port = port or free_port()
        self.address = f"127.0.0.1:{self.port}"
        self.properties = dict(properties)
        self.process: subprocess.Popen[bytes] | None = None
        self._log = self.folder / "broker.log"

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    @property
    def node_id(self) -> int:
        return int(str(self.properties.get("node.id", 1)))

    def start(self) -> None:
        """Return once the broker takes clients."""
        self.launch()
        self.wait_until_started()

    def launch(self) -> None:
        """Start the process. It takes clients only once most of its cluster's nodes are up."""
        java = [find_java(), *_JAVA_OPTIONS, "-cp", str(kafka_jars() / "*")]
        if len(self._controllers) > 1:  # nodes that share a machine must be light on it
            java[1:1] = ["-XX:TieredStopAtLevel=1"]
        for port in (self.port, *self._controllers[self.node_id - 1 : self.node_id]):
            try:
                socket.create_server(("127.0.0.1", port)).close()
            except (OSError, OverflowError) as error:
                raise InputError(f"cannot listen on 127.0.0.1:{port}: {error}") from None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            config = str(self._write_properties())
        except OSError as error:
            raise InputError(f"{self.folder}: cannot keep data there: {error.strerror}") from None
        with self._log.open("wb") as log:
            if not (self.folder / "data" / "meta.properties").exists():
                tool = [
                    "kafka.tools.StorageTool",
                    "format",
                    f"--cluster-id={self._cluster_id}",
                    "-c",
                ]
                subprocess.run([*java, *tool, config], stdout=log, stderr=log, check=False)
            # In a session of its own, Ctrl-C reaches its clients first and the broker last.
            self.process = subprocess.Popen(
                [*java, "kafka.Kafka", config], stdout=log, stderr=log, start_new_session=True
            )

    def wait_until_started(self) -> None:
        assert self.process is not None
        try:
            self._wait_until_started(self.process)
        except BaseException:
            self.kill()
            raise

    def stop(self) -> None:
        """Shut down cleanly."""
        if self.process is not None:
            self.process.terminate()
            try:
                self.process.wait(_STOP_SECONDS)
            finally:
                self.kill()

    def kill(self) -> None:
        """End the broker at once, as a crash would."""
        if self.process is not None:
            self.process.kill()
            self.process.wait()
            self.process = None

    def last_error(self) -> str:
        """What the broker's log gives as the cause of its end."""
        lines = self._log.read_text(errors="replace").splitlines()
        causes = [line for line in lines if re.match(r"\S*Exception\b", line)]
        return (causes or lines or ["its log is empty"])[-1].strip()

    def _write_properties(self) -> Path:
        controllers = [f"127.0.0.1:{port}" for port in self._controllers or [free_port()]]
        listeners = [f"PLAINTEXT://{self.address}", f"CONTROLLER://{controllers[self.node_id - 1]}"]
        if "listeners" in self.properties:
            listeners.append(str(self.properties["listeners"]))
        properties = _ONE_NODE | self.properties
        properties["listeners"] = ",".join(listeners)
        properties["controller.quorum.voters"] = ",".join(
            f"{number}@{address}" for number, address in enumerate(controllers, 1)
        )
        # Java reads the file as Latin-1, with backslash escapes.
        data = (self.folder / "data").as_posix()
        properties["log.dirs"] = "".join(c if c.isascii() else f"\\u{ord(c):04x}" for c in data)
        path = self.folder / "server.properties"
        path.write_text("".join(f"{key}={value}\n" for key, value in properties.items()))
        return path

    def _wait_until_started(self, process: subprocess.Popen[bytes]) -> None:
        deadline = time.monotonic() + _START_SECONDS
        while b"Kafka Server started" not in self._log.read_bytes():
            if process.poll() is not None or time.monotonic() > deadline:
                raise InputError(f"the broker did not start: {self.last_error()}")
            time.sleep(0.1)


class LocalCluster:
    """Several brokers with up to three copies of everything. A `with` block runs them.

    They listen on `port` and the ports after it, and their controllers on the next ones.
    """

    def __init__(
        self,
        folder: Path,
        nodes: int,
        port: int | None = None,
        properties: Mapping[str, object] = {},
    ) -> None:
        if not 1 <= nodes <= _MAX_NODES:
            raise InputError(f"the number of nodes is {nodes}; give 1 to {_MAX_NODES}")
        had = len(list(folder.glob("node-*/data")) or list(folder.glob("data/")))
        if had not in (0, nodes):
            raise InputError(f"{folder} holds the data of {had} nodes; give --nodes {had}")
        ports = range(port, port + 2 * nodes) if port else free_ports(2 * nodes)
        copies, cluster_id = min(nodes, 3), _cluster_id_in(folder) or _new_cluster_id()
        shared = {f"{name}.replication.factor": copies for name in _REPLICATED}
        in_sync = max(copies - 1, 1)
        shared |= {"min.insync.replicas": in_sync, "transaction.state.log.min.isr": in_sync}
        shared |= {f"{name}.num.partitions": nodes for name in _REPLICATED[1:]}
        self.brokers = [
            LocalBroker(
                folder / f"node-{number}" if nodes > 1 else folder,
                ports[number - 1],
                {**shared, **properties, "node.id": number},
                # One node's controller is its own affair, so it takes no port that a user may want.
                controllers=ports[nodes:] if nodes > 1 else (),
                cluster_id=cluster_id,
            )
            for number in range(1, nodes + 1)
        ]
        self.address = ",".join(broker.address for broker in self.brokers)

    def __enter__(self) -> Self:
        try:
            for broker in self.brokers:
                broker.launch()
            for broker in self.brokers:
                broker.wait_until_started()
        except BaseException:
            for broker in self.brokers:
                broker.kill()
            raise
        return self

    def __exit__(self, *_: object) -> None:
        if len(self.brokers) == 1:
            return self.brokers[0].stop()
        # The last nodes would wait in vain for the others' consent to stop. Their logs are safe
        # with the system, and the next start checks them.
        for broker in self.brokers:
            broker.kill()
        return None


def _new_cluster_id() -> str:
    return base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")


def _cluster_id_in(folder: Path) -> str | None:
    for path in folder.glob("node-*/data/meta.properties"):
        if found := re.search(r"cluster\.id=(\S+)", path.read_text()):
            return found[1]
    return None


def free_ports(count: int) -> list[int]:
    """Different loopback ports that nothing listens on."""
    with contextlib.ExitStack() as held:
        servers = [held.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [server.getsockname()[1] for server in servers]


def free_port() -> int:
    """A loopback port that nothing listens on."""
    return free_ports(1)[0]


def find_java() -> str:
    """A Java that is new enough for Kafka, in JAVA_HOME or on the PATH."""
    home = os.environ.get("JAVA_HOME")
    for java in (home and shutil.which("java", path=Path(home, "bin")), shutil.which("java")):
        if java:
            banner = subprocess.run([java, "-version"], capture_output=True, text=True).stderr
            version = re.search(r'version "(\d+)', banner)
            if version and int(version[1]) >= _OLDEST_JAVA:
                return java
    raise InputError(f"Kafka needs Java {_OLDEST_JAVA} or later, and none is on the PATH")


def kafka_jars() -> Path:
    """The folder of Kafka's jars, which are fetched by their Maven coordinates on first use."""
    folder = cache_folder() / f"kafka-{KAFKA_VERSION}"
    try:
        if not folder.is_dir():
            with maven_lock():
                if not folder.is_dir():
                    _fetch_jars(folder)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot fetch Apache Kafka {KAFKA_VERSION}: {error}") from None
    return folder


@contextlib.contextmanager
def maven_lock() -> Iterator[None]:
    """Fetch in one process at a time, since jgo fails on a file that another is writing."""
    cache_folder().mkdir(parents=True, exist_ok=True)
    with (cache_folder() / "maven.lock").open("w") as lock:
        if sys.platform != "win32":
            import fcntl

            fcntl.flock(lock, fcntl.LOCK_EX)
        yield


def _fetch_jars(folder: Path) -> None:
    import jgo

    print(f"Fetching Apache Kafka {KAFKA_VERSION} (43 MB) into {folder}", file=sys.stderr)
    with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
        jars = Path(scratch, "jars")
        jars.mkdir()
        for artifact in jgo.resolve(_COORDINATES):
            shutil.copy(artifact.resolve(), jars)
        jars.rename(folder)
