"""`olsen worker --processes N`: several workers behind one command and one HTTP port."""

import asyncio
import multiprocessing
import os
import signal
import threading
from collections.abc import Callable, Iterator

from prometheus_client import Metric, generate_latest
from prometheus_client.parser import text_string_to_metric_families
from prometheus_client.registry import Collector

from pipeline.agents.process import ask
from pipeline.agents.runtime.health import serve_health
from pipeline.errors import InputError
from pipeline.kafka.broker import free_ports

_LOOK_SECONDS = 0.1


def supervise(work: Callable[[str], None], count: int, http: str | None) -> None:
    """Run `work` in so many processes, each with an HTTP address of its own, until all have ended.

    If one fails the others are stopped, so that whatever runs the command starts all of them again.
    """
    asyncio.run(_supervise(work, free_ports(count), http))


async def _supervise(work: Callable[[str], None], ports: list[int], http: str | None) -> None:
    context = multiprocessing.get_context("spawn")
    children = [context.Process(target=_child, args=(work, str(port))) for port in ports]

    def running() -> dict[int, int]:
        return {n: port for n, port in enumerate(ports) if children[n].is_alive()}

    def all_say(path: str) -> bool:
        return bool(running()) and all(ask(port, path) for port in running().values())

    def stop() -> None:
        for number in running():
            children[number].terminate()

    health = await serve_health(
        http,
        lambda: all_say("/live"),
        lambda: all_say("/ready"),
        lambda: generate_latest(_Joined(running())),
    )
    for child in children:
        child.start()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop)
    codes: set[int] = set()
    while True:
        alive = running()
        ended = {child.exitcode or 0 for child in children} - {0, -signal.SIGTERM}
        if ended and not codes:
            codes = ended
            stop()
        if not alive:
            break
        await asyncio.sleep(_LOOK_SECONDS)
    await health.cleanup()
    if codes:
        raise InputError(f"a process ended with the code {codes.pop()}, so all were stopped")


def _child(work: Callable[[str], None], http: str) -> None:
    def end_with_parent() -> None:
        parent = multiprocessing.parent_process()
        if parent:
            parent.join()
            os.kill(os.getpid(), signal.SIGTERM)

    os.setsid()  # so that Ctrl-C comes only once, through the parent
    threading.Thread(target=end_with_parent, daemon=True).start()
    work(http)


class _Joined(Collector):
    """The processes' metrics, told apart by the label `process`."""

    def __init__(self, ports: dict[int, int]) -> None:
        self._ports = ports

    def collect(self) -> Iterator[Metric]:
        families: dict[str, Metric] = {}
        for number, port in self._ports.items():
            for family in text_string_to_metric_families(ask(port, "/metrics") or ""):
                empty = Metric(family.name, family.documentation, family.type)
                families.setdefault(family.name, empty).samples += [
                    each._replace(labels=each.labels | {"process": str(number)})
                    for each in family.samples
                ]
        return iter(families.values())
