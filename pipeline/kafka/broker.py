"""A real Apache Kafka broker on loopback, in KRaft mode, without Docker."""

import base64
import os
import re
import shutil
import socket
import subprocess
import sys
import tempfile
import time
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Self

from pipeline.compiled import cache_folder
from pipeline.errors import InputError

KAFKA_VERSION = "4.1.0"
_COORDINATES = f"org.apache.kafka:kafka_2.13:{KAFKA_VERSION}+org.slf4j:slf4j-simple:1.7.36"
_OLDEST_JAVA = 17
_START_SECONDS = 120
_STOP_SECONDS = 30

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
        self, folder: Path, port: int | None = None, properties: Mapping[str, object] = {}
    ) -> None:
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

    def start(self) -> None:
        """Return once the broker takes clients."""
        java = [find_java(), "-Xmx1g", "-XX:+UseSerialGC", "-cp", str(kafka_jars() / "*")]
        try:
            socket.create_server(("127.0.0.1", self.port)).close()
        except (OSError, OverflowError) as error:
            raise InputError(f"cannot listen on {self.address}: {error}") from None
        try:
            self.folder.mkdir(parents=True, exist_ok=True)
            config = str(self._write_properties())
        except OSError as error:
            raise InputError(f"{self.folder}: cannot keep data there: {error.strerror}") from None
        with self._log.open("wb") as log:
            if not (self.folder / "data" / "meta.properties").exists():
                cluster = base64.urlsafe_b64encode(uuid.uuid4().bytes).decode().rstrip("=")
                tool = ["kafka.tools.StorageTool", "format", f"--cluster-id={cluster}", "-c"]
                subprocess.run([*java, *tool, config], stdout=log, stderr=log, check=False)
            # In a session of its own, Ctrl-C reaches its clients first and the broker last.
            self.process = subprocess.Popen(
                [*java, "kafka.Kafka", config], stdout=log, stderr=log, start_new_session=True
            )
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
        controller = f"127.0.0.1:{free_port()}"
        listeners = [f"PLAINTEXT://{self.address}", f"CONTROLLER://{controller}"]
        if "listeners" in self.properties:
            listeners.append(str(self.properties["listeners"]))
        properties = _ONE_NODE | self.properties
        properties["listeners"] = ",".join(listeners)
        properties["controller.quorum.voters"] = f"1@{controller}"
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


def free_port() -> int:
    """A loopback port that nothing listens on."""
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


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
    if folder.is_dir():
        return folder
    import jgo

    print(f"Fetching Apache Kafka {KAFKA_VERSION} (43 MB) into {folder}", file=sys.stderr)
    try:
        folder.parent.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(dir=folder.parent) as scratch:
            jars = Path(scratch, "jars")
            jars.mkdir()
            for artifact in jgo.resolve(_COORDINATES):
                shutil.copy(artifact.resolve(), jars)
            if not folder.is_dir():
                jars.rename(folder)
    except (OSError, RuntimeError) as error:
        raise InputError(f"cannot fetch Apache Kafka {KAFKA_VERSION}: {error}") from None
    return folder
