"""Things that go wrong with a pipeline under load. The tests do each once, and `chaos` many."""

import itertools
import random
import shutil
import signal
import threading
import time
from collections.abc import Callable
from typing import Self

import polars as pl
from confluent_kafka import KafkaException
from confluent_kafka.admin import AlterConfigOpType, ConfigEntry, ConfigResource

from benchmarks.rig import Rig, market
from pipeline.agents.process import WorkerProcess
from pipeline.kafka.broker import LocalBroker
from pipeline.kafka.sending import Sender
from pipeline.kafka.topics import raw_topics
from pipeline.wire.feed import encode_ticks

SESSION_SECONDS = 6
SETTINGS = f"""
[worker]
snapshot_seconds = 2
[kafka]
"session.timeout.ms" = {SESSION_SECONDS * 1000}
"""
BROKER = {"log.cleaner.backoff.ms": 500}

_STEPS_A_SECOND = 20
_FORMS = (("json", None), ("msgpack", 50), ("msgpack", None), ("json", 7))


class Feeder(threading.Thread):
    """Sends ticks at a steady rate until its `with` block ends, each form of record in turn."""

    def __init__(self, rig: Rig, seed: int, rate: int) -> None:
        super().__init__(daemon=True)
        self.sent: list[pl.DataFrame] = []
        self._rig, self._step = rig, rate // _STEPS_A_SECOND
        self._ticks = (
            market(seed, 100_000, 16)
            .with_row_index()
            .sort(pl.col("index").rank().over("instrument"))
            .drop("index")
        )
        self._topic = raw_topics(rig.cluster, rig.prefix, rig.settings)[0].name
        self._enough = threading.Event()

    def __enter__(self) -> Self:
        self.start()
        return self

    def __exit__(self, *_: object) -> None:
        self._enough.set()
        self.join()

    def run(self) -> None:
        with Sender(self._rig.cluster) as sender:
            for day in itertools.count():
                ticks = self._ticks.with_columns(
                    pl.col("time") + pl.duration(days=day, time_unit="ns")
                )
                for part in ticks.iter_slices(self._step):
                    if self._enough.wait(1 / _STEPS_A_SECOND):
                        return
                    form = _FORMS[len(self.sent) // _STEPS_A_SECOND % len(_FORMS)]
                    sender.send(self._topic, encode_ticks(part, self._rig.settings.input, *form))
                    self.sent.append(part)


class Faults:
    """Each fault returns at the moment from which the time to recover is counted."""

    def __init__(self, rig: Rig, broker: LocalBroker, seed: int) -> None:
        self.rig, self.broker, self.random = rig, broker, random.Random(seed)
        self.workers: dict[str, WorkerProcess] = {}
        self._start("a").wait_until_ready()

    def all(self) -> list[Callable[[], None]]:
        return [
            *(self.kill, self.kill_in_recovery, self.delete_data, self.stale_data),
            *(self.corrupt_data, self.join, self.freeze, self.leave, self.die),
            *(self.restart_broker, self.kill_broker, self.compact_changelog),
        ]

    def inflict(self, fault: Callable[[], None]) -> float:
        """The seconds until every partition has judged a tick that was sent after the fault."""
        time.sleep(self.random.uniform(0, 0.5))
        fault()
        began = time.monotonic()
        self._wait_for_flow()
        seconds = time.monotonic() - began
        for worker in self.workers.values():
            worker.wait_until_ready()
        return seconds

    def kill(self) -> None:
        self._start(self._kill())

    def kill_in_recovery(self) -> None:
        name = self._kill()
        worker = self._start(name)
        seen = worker.log.stat().st_size
        self.rig.wait_for(lambda: b"filter has partitions" in worker.log.read_bytes()[seen:])
        time.sleep(self.random.uniform(0, 0.15))
        worker.kill()
        self._start(name)

    def delete_data(self) -> None:
        name = self._kill()
        shutil.rmtree(self.rig.folder / name)
        self._start(name)

    def stale_data(self) -> None:
        name = self._kill()
        data, copy = self.rig.folder / name, self.rig.folder / "stale"
        shutil.copytree(data, copy)
        self._start(name)
        self._wait_for_flow()
        self.workers[name].stop()
        shutil.rmtree(data)
        copy.rename(data)
        self._start(name)

    def corrupt_data(self) -> None:
        name = self._kill()
        for path in sorted((self.rig.folder / name).rglob("*.db/*")):
            if (size := path.stat().st_size) and self.random.random() < 0.5:
                with path.open("r+b") as file:
                    file.seek(self.random.randrange(size))
                    file.write(self.random.randbytes(64))
        self._start(name)

    def join(self) -> None:
        if len(self.workers) == 3:
            self.leave()
        self._start(min({"a", "b", "c"} - self.workers.keys())).wait_until_ready()

    def leave(self) -> None:
        code = self.workers.pop(self._one_of_several()).stop()
        assert code == 0, f"SIGTERM gave the exit code {code}"

    def die(self) -> None:
        self.workers.pop(self._one_of_several()).kill()
        time.sleep(SESSION_SECONDS)  # the group cannot know sooner

    def freeze(self) -> None:
        process = self.workers[self._one_of_several()].process
        process.send_signal(signal.SIGSTOP)
        time.sleep(SESSION_SECONDS)
        self._wait_for_flow()
        process.send_signal(signal.SIGCONT)

    def restart_broker(self) -> None:
        self.broker.stop()
        self.broker.start()

    def kill_broker(self) -> None:
        self.broker.kill()
        self.broker.start()

    def compact_changelog(self) -> None:
        """Have the broker compact all it can, and then make a worker depend on what is left."""
        topic = f"{self.rig.prefix}.filter.state"
        done = self.broker.folder / "data" / "cleaner-offset-checkpoint"
        ends = self.rig.cluster.offsets(topic, range(self.rig.settings.worker.partitions), "latest")

        def is_compacted() -> bool:
            lines = (line.split() for line in done.read_text().splitlines())
            reached = {int(line[1]): int(line[2]) for line in lines if line[0] == topic}
            return all(reached.get(partition, 0) >= end for partition, end in ends.items())

        self._configure(topic, {"segment.ms": "500", "min.cleanable.dirty.ratio": "0"})
        self.rig.wait_for(is_compacted)
        self._configure(topic, {"segment.ms": "600000"})
        self.delete_data()

    def _configure(self, topic: str, config: dict[str, str]) -> None:
        entries = [
            ConfigEntry(name, value, incremental_operation=AlterConfigOpType.SET)
            for name, value in config.items()
        ]
        resource = ConfigResource(ConfigResource.Type.TOPIC, topic, incremental_configs=entries)
        self.rig.cluster.admin.incremental_alter_configs([resource])[resource].result()

    def _start(self, name: str) -> WorkerProcess:
        self.workers[name] = self.rig.worker(name=name)
        return self.workers[name]

    def _kill(self) -> str:
        name = self.random.choice(sorted(self.workers))
        self.workers[name].kill()
        return name

    def _one_of_several(self) -> str:
        if len(self.workers) == 1:
            self.join()
        return self.random.choice(sorted(self.workers))

    def _wait_for_flow(self) -> None:
        cluster, prefix = self.rig.cluster, self.rig.prefix
        partitions = range(self.rig.settings.worker.partitions)
        ends: dict[int, int] = {}

        def flows() -> bool:
            for worker in self.workers.values():
                assert worker.process.poll() is None, worker.log.read_text()[-3000:]
            try:
                ends.update(ends or cluster.offsets(f"{prefix}.raw", partitions, "latest"))
                done = cluster.group_offsets(f"{prefix}.filter", f"{prefix}.raw", partitions)
            except KafkaException:  # the broker is still coming back
                return False
            return all(done[partition] > ends[partition] for partition in partitions)

        self.rig.wait_for(flows)
