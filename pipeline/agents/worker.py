"""The worker process: an agent for each stage that is switched on, until it is told to stop."""

import asyncio
import contextlib
import fcntl
import gc
import itertools
import logging
import signal
import time
from collections.abc import Iterator
from pathlib import Path

from pipeline.agents.agent import Agent
from pipeline.agents.health import serve_health
from pipeline.agents.stage import Job
from pipeline.agents.stages import STAGES
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster

log = logging.getLogger("olsen")

_LOOK_SECONDS = 0.05
_LEAVE_SECONDS = 5.0
_STUCK_SECONDS = 300.0


def run_worker(job: Job, cluster: Cluster, http: str | None = None) -> None:
    """Work until SIGTERM, Ctrl-C or the job's `until`."""
    with _claim_folder(job.data / job.prefix) as folder:
        asyncio.run(_Worker(job, cluster, folder).run(http))


class _Worker:
    def __init__(self, job: Job, cluster: Cluster, folder: Path) -> None:
        self._job, self._cluster, self._folder = job, cluster, folder
        self._agents: list[Agent] = []
        self._errors: list[BaseException] = []
        self._told_to_stop = False
        self._done_at: list[float] = []

    async def run(self, http: str | None) -> None:
        for number in (signal.SIGTERM, signal.SIGINT):
            asyncio.get_running_loop().add_signal_handler(number, self._stop)
        for kind in STAGES:
            if wiring := kind.wire(self._job, self._cluster):
                self._agents.append(
                    Agent(kind, self._job, wiring, self._cluster, self._folder, self._errors.append)
                )
        health = await serve_health(http, self._live, self._ready)
        for agent in self._agents:
            await asyncio.to_thread(agent.kind.warm_up, self._job)
        # A batch makes many objects and no cycles, so frequent collections would find nothing.
        gc.freeze()
        gc.set_threshold(200_000, 50, 100)
        running = [asyncio.create_task(agent.run()) for agent in self._agents]
        while not (self._told_to_stop or self._errors or self._done()):
            await asyncio.sleep(_LOOK_SECONDS)
            self._errors += filter(None, (task.exception() for task in running if task.done()))
            self._errors += filter(None, (agent.app.crash_reason for agent in self._agents))
        await asyncio.gather(*(agent.stop() for agent in self._agents))
        leaving = asyncio.gather(*(agent.leave() for agent in self._agents), return_exceptions=True)
        await asyncio.wait([leaving], timeout=_LEAVE_SECONDS)
        await health.cleanup()
        if self._errors:
            raise self._errors[0]
        log.info("stopped")

    def _stop(self) -> None:
        self._told_to_stop = True

    def _ready(self) -> bool:
        return bool(self._agents) and all(agent.ready for agent in self._agents)

    def _live(self) -> bool:
        parts = [part for agent in self._agents for part in agent.partitions.values()]
        since = time.monotonic() - _STUCK_SECONDS
        return not self._errors and all(p.alive_at > since or p.finished for p in parts)

    def _done(self) -> bool:
        """The raw topics have been read up to `until`, and each later stage has caught up."""
        if self._job.until is None:
            return False
        agent = self._agents[len(self._done_at)]
        if agent.joined and all(
            part.finished if agent.wiring.raw else part.complete_until > self._done_at[-1] + 1
            for part in agent.partitions.values()
        ):
            self._done_at.append(time.time())
        return len(self._done_at) == len(self._agents)


@contextlib.contextmanager
def _claim_folder(parent: Path) -> Iterator[Path]:
    """The first numbered folder that no running worker holds, so several can share one `--data`."""
    for number in itertools.count():
        folder = parent / f"worker-{number}"
        try:
            folder.mkdir(parents=True, exist_ok=True)
            lock = (folder / "lock").open("w")
        except OSError as error:
            raise InputError(f"{folder}: cannot keep data there: {error.strerror}") from None
        with lock:
            try:
                fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                continue
            yield folder
            return
