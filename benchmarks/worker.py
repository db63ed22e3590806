"""The worker's rate, memory, changelog and recovery, each beside its baseline.

python -m benchmarks.worker [--ticks 1000000]

A rate is that of working off a backlog on four partitions, with the broker on the same machine.
"""

import argparse
import contextlib
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.rig import Rig, market, scratch_broker
from benchmarks.worker_baselines import OUTPUTS
from pipeline.agents.checkpoints import fetch_checkpoints
from pipeline.agents.process import WorkerProcess
from pipeline.agents.stage import Job
from pipeline.api.packing import Packer
from pipeline.files import read_ticks
from pipeline.kafka.broker import LocalBroker
from pipeline.kafka.sending import Sender
from pipeline.kafka.topics import raw_topics
from pipeline.olsen import FilterBank
from pipeline.wire.feed import encode_ticks

_REAL = Path(__file__).resolve().parents[2] / "shared/data/series/eurusd-quotes-2014.csv.gz"
# The ticks are old, and the run must not end in a flush of its own accord.
_SETTINGS = "[worker]\nidle_seconds = 1e6\narchive_keep = 0\n[alerts]\nskew_seconds = 1e9\n"
_FAUST_SECONDS = 8
_FRAME = 500


def quotes(ticks: int, instruments: int) -> pl.DataFrame:
    """Instruments that take turns, each with its own stretch of one series of quotes."""
    series = pl.concat(read_ticks(_REAL)) if _REAL.exists() else market(1, 135_000, 1)
    turn, instrument = np.divmod(np.arange(ticks), instruments)
    laps, rows = np.divmod(turn + instrument * 13, len(series))
    return series[rows].with_columns(
        pl.col("time") + pl.duration(weeks=pl.Series(laps), time_unit="ns"),
        instrument="I" + pl.Series(instrument).cast(pl.String),
    )


def loaded(
    broker: LocalBroker, folder: Path, prefix: str, ticks: pl.DataFrame, **form: object
) -> Rig:
    """A rig whose raw topic holds these ticks."""
    rig = Rig(broker.address, folder, prefix, _SETTINGS)
    raw = raw_topics(rig.cluster, prefix, rig.settings)[0]
    for name in OUTPUTS:
        rig.cluster.ensure(f"{prefix}.{name}", raw.partitions)
    with Sender(rig.cluster) as sender:
        sender.send(raw.name, encode_ticks(ticks, rig.settings.input, **form))
    return rig


@contextlib.contextmanager
def baseline(which: str, rig: Rig) -> Iterator[None]:
    command = [sys.executable, "-m", "benchmarks.worker_baselines", which, rig.address, rig.prefix]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield
        finally:
            process.kill()


def rate(rig: Rig, left: Callable[[], int], total: int, seconds: float = 600) -> float:
    """The share of `total` that is done in a second, from the first sign of work."""
    first = rig.wait_for(lambda: (now := left()) < total and now)
    began = time.monotonic()
    while (last := left()) > 0 and time.monotonic() - began < seconds:
        time.sleep(0.1)
    return (first - last) / total / (time.monotonic() - began)


def worker_rate(rig: Rig, ticks: int) -> tuple[float, WorkerProcess]:
    total, worker = rig.backlog(), rig.worker()
    return ticks * rate(rig, rig.backlog, total), worker


def filter_rate(ticks: pl.DataFrame) -> float:
    bank = FilterBank(threads=1)
    packed = Packer(bank).pack(ticks)
    packed = packed[np.argsort(packed["slot"], kind="stable")]
    bank.process(packed[:10])
    began = time.perf_counter()
    for start in range(10, len(packed), 50_000):
        bank.process(packed[start : start + 50_000])
    return len(packed) / (time.perf_counter() - began)


def peak_gigabytes(worker: WorkerProcess) -> float:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024 / 1e9


def stored_bytes(broker: LocalBroker, topic: str) -> int:
    return sum(path.stat().st_size for path in broker.folder.glob(f"data/{topic}-*/*.log"))


def restart_seconds(
    rig: Rig, worker: WorkerProcess, keep_data: bool
) -> tuple[float, WorkerProcess]:
    worker.kill()
    if not keep_data:
        shutil.rmtree(rig.folder / "a")
    began = time.monotonic()
    worker = rig.worker().wait_until_ready()
    return time.monotonic() - began, worker


def row(work: str, figure: float, against: str, base: float, target: str) -> None:
    print(
        f"{work:29}{figure:>10,.0f}/s  {against:22}{base:>10,.0f}/s {figure / base:7.2f}x  {target}"
    )


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000)
    count = parser.parse_args(argv).ticks
    few, many, framed = quotes(count, 10), quotes(count, 10_000), quotes(4 * count, 10)
    print(f"{count:,} {'real' if _REAL.exists() else 'simulated'} quotes")
    with scratch_broker() as (broker, folder):
        with loaded(broker, folder, "bare", few) as rig, baseline("bare", rig):
            bare = count * rate(rig, rig.backlog, count)
        with loaded(broker, folder, "faust", few[:200_000]) as rig, baseline("faust", rig):
            sent = min(count, 200_000)

            def unsent() -> int:
                return sent - sum(
                    rig.cluster.offsets("faust.historical", range(4), "latest").values()
                )

            faust = sent * rate(rig, unsent, sent, _FAUST_SECONDS)
        with loaded(broker, folder, "few", few) as rig:
            single, _ = worker_rate(rig, count)
        row("One JSON tick per record", single, "plain Faust", faust, "target 30")
        row("The same", single, "bare loop", bare, "target 0.40")

        for encoding in ("msgpack", "json"):
            with loaded(broker, folder, encoding, framed, encoding=encoding, frame=_FRAME) as rig:
                frames, _ = worker_rate(rig, len(framed))
            work = f"Frames of {_FRAME}, {encoding}"
            row(work, frames, "the filter alone", filter_rate(framed), "target 0.33")

        with loaded(broker, folder, "many", many) as rig:
            crowded, worker = worker_rate(rig, count)
            row("10,000 instruments", crowded, "10 instruments", single, "target 0.50")
            print(
                f"Peak memory with 10,000 instruments: {peak_gigabytes(worker):.2f} GB, target 1.5"
            )
            for prefix, ticks in (("few", count), ("many", count), ("msgpack", len(framed))):
                state, raw = (
                    stored_bytes(broker, f"{prefix}.{t}") for t in ("filter.state", "raw")
                )
                print(f"Bytes a tick, {prefix}: state {state / ticks:.0f}, raw {raw / ticks:.0f}")
            warm, worker = restart_seconds(rig, worker, keep_data=True)
            cold, worker = restart_seconds(rig, worker, keep_data=False)
            sizes = [
                len(saved)
                for saved in fetch_checkpoints(rig.cluster, Job(rig.settings, "many")).values()
            ]
        with Rig(broker.address, folder, "few", _SETTINGS) as rig:
            small, _ = restart_seconds(rig, rig.worker().wait_until_ready(), keep_data=True)
        print(f"Checkpoint: median {np.median(sizes):,.0f} bytes, largest {max(sizes):,}")
        print(
            f"kill -9 to ready, 10,000 instruments: {warm:.1f} s, or {cold:.1f} s without the "
            f"data folder; 10 instruments: {small:.1f} s"
        )


if __name__ == "__main__":
    main(sys.argv[1:])
