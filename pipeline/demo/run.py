"""The demo's course: a broker, a worker that is killed half way, the results, and the monitor."""

import contextlib
import datetime
import itertools
import os
import sys
import tempfile
import time
import webbrowser
from collections.abc import Iterator, Sequence
from pathlib import Path

import polars as pl

from pipeline.agents.process import WorkerProcess
from pipeline.cleaning.cleaner import Cleaner, Mode
from pipeline.demo.score import score
from pipeline.errors import InputError
from pipeline.kafka.broker import KAFKA_VERSION, LocalBroker
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.reading import read_topic
from pipeline.kafka.replay import Replay, replay
from pipeline.report.live.server import monitor
from pipeline.settings import Settings
from pipeline.simulate import simulate_market
from pipeline.wire.results.table import verdict_table

INSTRUMENTS = ("EURUSD", "XAUUSD", "ACME", "WHEAT")
_MODES: tuple[Mode, Mode] = ("realtime", "historical")
_PATIENCE_SECONDS = 300

_SPEED = 20  # times the market's own pace
_TICKS = 200_000
_BREAK = datetime.timedelta(minutes=30)


def run_demo(
    settings: Settings, config: str | None, seed: int, ticks: int, live: bool = False
) -> Iterator[list[str]]:
    """Gives the lines of the result, and then, if `live`, goes on with the monitor.

    `config` is the file that `settings` came from.
    """
    market = simulate_market(seed, ticks, INSTRUMENTS)
    with contextlib.ExitStack() as cleanup:
        folder = Path(cleanup.enter_context(tempfile.TemporaryDirectory(prefix="olsen-demo-")))
        try:
            broker = cleanup.enter_context(LocalBroker(folder / "broker"))
        except InputError as error:
            _say(f"No broker: {error}. The same filter runs in this process instead.")
            yield score(*(_in_process(market, settings, mode) for mode in _MODES))
            return
        _say(f"Apache Kafka {KAFKA_VERSION} is running on {broker.address}.")
        arguments = ["--broker", broker.address, "--data", str(folder)]
        arguments += ["--config", config] if config else []
        cluster, half = Cluster(broker.address), len(market) // 2

        _say("Starting a worker. The very first start compiles the filter.")
        with WorkerProcess(folder / "worker.log", *arguments) as worker:
            worker.wait_until_ready()
            _say(f"Sending {len(market):,} ticks of {', '.join(INSTRUMENTS)}.")
            replay(cluster, settings, [market[:half]], Replay())
            _say("Killing the worker in mid-flow, and starting another.")
            worker.kill()
        cleanup.enter_context(WorkerProcess(folder / "worker.log", *arguments)).wait_until_ready()
        replay(cluster, settings, [market[half:]], Replay(flush=True))

        results = [_collect(cluster, f"ticks.{mode}", len(market)) for mode in _MODES]
        lines = score(*results)
        for mode, got in zip(_MODES, results, strict=True):
            lines.append(_verify(mode, got, _in_process(market, settings, mode)))
        yield lines
        if live:
            go_live(cluster, settings, INSTRUMENTS, market["time"].max(), seed)


def _in_process(market: pl.DataFrame, settings: Settings, mode: Mode) -> pl.DataFrame:
    return pl.concat(Cleaner(settings, mode).run([market], market.schema))


def _collect(cluster: Cluster, topic: str, count: int) -> pl.DataFrame:
    values: list[bytes | None] = []
    deadline = time.monotonic() + _PATIENCE_SECONDS
    for records in read_topic(cluster, topic, follow=True):
        values += (record.value() for record in records)
        if len(values) >= count and not records:
            break
        if time.monotonic() > deadline:
            raise InputError(f"only {len(values):,} of {count:,} verdicts came on {topic}")
    return verdict_table(values)


def _verify(mode: Mode, got: pl.DataFrame, expected: pl.DataFrame) -> str:
    got, expected = (
        table.select(expected.columns).sort("instrument", "seq") for table in (got, expected)
    )
    verdict = "each equal to" if got.equals(expected) else "NOT the same as"
    return f"ticks.{mode} holds {len(got):,} verdicts, {verdict} what `olsen clean` gives."


def _say(sentence: str) -> None:
    print(sentence, file=sys.stderr)


def go_live(
    cluster: Cluster, settings: Settings, names: Sequence[str], end: object, seed: int
) -> None:
    """Send more ticks of these instruments, from the time `end` on, until Ctrl-C."""
    markets = _markets(names, end, seed)
    with (
        monitor(cluster, Replay().prefix, settings) as address,
        contextlib.suppress(KeyboardInterrupt),
    ):
        print(f"\nThe market goes on. Watch it at {address} and end with Ctrl-C.", file=sys.stderr)
        # Without a desktop, Python would start a text browser in this very terminal.
        if sys.platform != "linux" or os.environ.keys() & {"DISPLAY", "WAYLAND_DISPLAY"}:
            webbrowser.open(address)
        replay(cluster, settings, markets, Replay(speed=_SPEED))


def _markets(names: Sequence[str], end: object, seed: int) -> Iterator[pl.DataFrame]:
    """One market after another, each cut where its first instrument runs out of ticks."""
    time = pl.col("time")
    for number in itertools.count(1):
        market = simulate_market(seed + number, _TICKS, names)
        market = market.filter(time <= time.max().over("instrument").min())
        market = market.with_columns(
            time + (pl.lit(end, market["time"].dtype) + _BREAK - time.min()).cast(pl.Duration("ns"))
        )
        end = market["time"].max()
        yield market
