"""The worker process: an agent for each stage that is switched on, until it is told to stop."""

import asyncio
import contextlib
import fcntl
import gc
import itertools
import logging
import os
import signal
import threading
import time
from collections.abc import Callable, Iterator
from pathlib import Path

from pipeline.agents import metrics
from pipeline.agents.plan import Plan, check_plan, make_plan
from pipeline.agents.runtime.agent import Agent
from pipeline.agents.runtime.faust_driver import FaustSource
from pipeline.agents.runtime.health import serve_health
from pipeline.agents.runtime.source import SourceFactory
from pipeline.agents.runtime.topic_watch import TopicWatch
from pipeline.agents.stage import Job
from pipeline.errors import InputError
from pipeline.kafka.checks import check_coordinators, merged
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.topics import raw_names
from pipeline.settings.changes import fingerprint

log = logging.getLogger("olsen")

_LOOK_SECONDS = 0.05
_COMMIT_SECONDS = 30.0  # for the last batch and the snapshot
_LEAVE_SECONDS = 5.0
_STUCK_SECONDS = 300.0


def run_worker(job: Job, cluster: Cluster, http: str | None = None) -> None:
    """Check the cluster, and work until SIGTERM, Ctrl-C or the job's `until`."""
    with _claim_folder(job.data / job.prefix) as folder:
        worker, loop = Worker(cluster, folder), asyncio.new_event_loop()
        asyncio.set_event_loop(loop)
        for number in (signal.SIGTERM, signal.SIGINT):
            loop.add_signal_handler(number, worker.stop)
        try:
            # `asyncio.run` would wait for every task to end, and Faust's may wait for a broker.
            loop.run_until_complete(_serve(worker, job, cluster, http))
        finally:
            for number in (signal.SIGTERM, signal.SIGINT):
                loop.remove_signal_handler(number)
            if not worker.has_stopped_cleanly:
                _exit_soon(2 if worker.errors else 0)
        log.info("stopped")


async def _serve(worker: "Worker", job: Job, cluster: Cluster, http: str | None) -> None:
    plans: list[Plan] = []
    await worker.wait_for(lambda: plans.append(_checked_plan(job, cluster)))
    if plans:
        health = await serve_health(http, worker.is_live, worker.is_ready)
        metrics.READY.set_function(worker.is_ready)
        try:
            await worker.run(plans[0], is_alone_in_process=True)
        finally:
            await health.cleanup()


def _checked_plan(job: Job, cluster: Cluster) -> Plan:
    findings = list(check_coordinators(cluster))
    if not findings:
        plan = make_plan(job, cluster)
        findings = merged(check_plan(plan, cluster))
    fatal = [finding.text for finding in findings if finding.is_fatal]
    if fatal:
        raise InputError("\n".join(fatal))
    for finding in findings:
        log.warning("%s", finding.text)
    return plan


class Worker:
    """Runs a plan's stages on the sources that `make_source` gives."""

    def __init__(
        self, cluster: Cluster, folder: Path, make_source: SourceFactory = FaustSource
    ) -> None:
        self.errors: list[BaseException] = []
        self.has_stopped_cleanly = True
        self._cluster, self._folder, self._make_source = cluster, folder, make_source
        self._agents: list[Agent] = []
        self._is_told_to_stop = False

    def stop(self) -> None:
        """From any thread."""
        self._is_told_to_stop = True

    def is_ready(self) -> bool:
        return bool(self._agents) and all(agent.is_ready for agent in self._agents)

    def is_live(self) -> bool:
        parts = [part for agent in self._agents for part in agent.partitions.values()]
        since = time.monotonic() - _STUCK_SECONDS
        return not self.errors and all(p.history.alive_at > since or p.finished for p in parts)

    async def wait_for(self, work: Callable[[], None]) -> None:
        """Do slow work in a thread, which is abandoned if the worker is told to stop."""

        def run() -> None:
            try:
                work()
            except Exception as error:
                self.errors.append(error)

        thread = threading.Thread(target=run, daemon=True)
        thread.start()
        while thread.is_alive() and not self._is_told_to_stop:
            await asyncio.sleep(_LOOK_SECONDS / 10)
        self.has_stopped_cleanly &= not thread.is_alive()
        if self.errors:
            raise self.errors[0]

    async def run(self, plan: Plan, is_alone_in_process: bool = False) -> None:
        """Work until told to stop, or until the job's `until`. Raises what went wrong."""
        job, names = plan.job, [kind.name for kind in plan.stages]
        metrics.start_at_zero(names, raw_names(job.prefix, job.settings), fingerprint(job.settings))
        for kind in plan.stages:
            await self.wait_for(lambda kind=kind: kind.warm_up(job))  # type: ignore[misc]
            if self._is_told_to_stop:
                return
        for kind, topology in plan.stages.items():
            folder = _made(self._folder / kind.name)
            own = (self._cluster, folder, self._make_source, self.errors.append)
            self._agents.append(Agent(kind, job, topology, *own))
        if is_alone_in_process:
            # A batch makes many objects and no cycles, so frequent collections would find nothing.
            gc.freeze()
            gc.set_threshold(200_000, 50, 100)
        running = [asyncio.create_task(agent.run()) for agent in self._agents]
        with TopicWatch(self._cluster, job.prefix, plan.topics, self._rejoin, self.errors.append):
            while not (self._is_told_to_stop or self.errors or self._is_done(job)):
                await asyncio.sleep(_LOOK_SECONDS)
                self.errors += filter(None, (agent.source.error for agent in self._agents))
                self.errors += filter(None, (task.exception() for task in running if task.done()))
        for step, seconds in ((Agent.stop, _COMMIT_SECONDS), (Agent.leave, _LEAVE_SECONDS)):
            steps = asyncio.gather(*map(step, self._agents), return_exceptions=True)
            await asyncio.wait([steps], timeout=seconds)
            self.has_stopped_cleanly &= steps.done()
        for task in running:
            task.cancel()
        await asyncio.wait(running, timeout=_LOOK_SECONDS)
        if self.errors:
            raise self.errors[0]

    def _rejoin(self) -> None:
        for agent in self._agents:
            if agent.joined:
                agent.source.rejoin()

    def _is_done(self, job: Job) -> bool:
        """The raw topics have been read up to `until`, and each later stage has been flushed.

        That takes one worker that has every partition. So all leave but the one with partition 0.
        """
        first = self._agents[0]
        if job.until is None or not first.has_finished:
            return False
        if 0 not in first.partitions:
            return True
        for agent in self._agents:
            if not agent.has_all_partitions:
                return False
            if not agent.has_finished:
                # The second lets the last commit of the stage before reach the log.
                agent.finish_after = min(agent.finish_after, time.time() + 1)
                return False
        return True


def _exit_soon(code: int) -> None:
    """End the process in a few seconds, even if threads still wait for a broker."""
    timer = threading.Timer(_LEAVE_SECONDS, os._exit, [code])
    timer.daemon = True
    timer.start()


def _made(folder: Path) -> Path:
    try:
        folder.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"{folder}: cannot keep data there: {error.strerror}") from None
    return folder


@contextlib.contextmanager
def _claim_folder(parent: Path) -> Iterator[Path]:
    """The first numbered folder that no running worker holds, so several can share one `--data`."""
    for number in itertools.count():
        folder = _made(parent / f"worker-{number}")
        try:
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
