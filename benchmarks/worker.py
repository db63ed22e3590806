"""The worker's rate, memory, changelog and recovery, each beside its baseline.

python -m benchmarks.worker [--ticks 1000000] [--rounds 3]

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


def worker_rate(rig: Rig, ticks: int) -> float:
    total = rig.backlog()
    rig.worker()
    return ticks * rate(rig, rig.backlog, total)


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


def restart_seconds(rig: Rig, keep_data: bool) -> float:
    rig.workers[-1].kill()
    if not keep_data:
        shutil.rmtree(rig.folder / "a")
    began = time.monotonic()
    rig.worker().wait_until_ready()
    return time.monotonic() - began


def row(work: str, figure: float, against: str, base: float, target: str) -> None:
    print(
        f"{work:29}{figure:>10,.0f}/s  {against:22}{base:>10,.0f}/s {figure / base:7.2f}x  {target}"
    )


def bare_rate(rig: Rig, ticks: int) -> float:
    with baseline("bare", rig):
        return ticks * rate(rig, rig.backlog, ticks)


def faust_rate(rig: Rig, ticks: int) -> float:
    def unsent() -> int:
        sent = rig.cluster.offsets(f"{rig.prefix}.historical", range(4), "latest")
        return ticks - sum(sent.values())

    with baseline("faust", rig):
        return ticks * rate(rig, unsent, ticks, _FAUST_SECONDS)


def compare_rates(broker: LocalBroker, folder: Path, count: int, rounds: int) -> None:
    few, many, framed = quotes(count, 10), quotes(count, 10_000), quotes(4 * count, 10)
    works = {
        "bare": (bare_rate, few, {}),
        "faust": (faust_rate, few[:200_000], {}),
        "few": (worker_rate, few, {}),
        "many": (worker_rate, many, {}),
        "msgpack": (worker_rate, framed, {"encoding": "msgpack", "frame": _FRAME}),
        "json": (worker_rate, framed, {"frame": _FRAME}),
    }
    best = dict.fromkeys([*works, "filter"], 0.0)
    for turn in range(rounds):  # they take turns, so a busy spell hits them alike
        for name, (measure, ticks, form) in works.items():
            with loaded(broker, folder, f"{name}{turn}", ticks, **form) as rig:
                best[name] = max(best[name], measure(rig, len(ticks)))
        best["filter"] = max(best["filter"], filter_rate(framed))

    row("One JSON tick per record", best["few"], "plain Faust", best["faust"], "target 30")
    row("The same", best["few"], "bare loop", best["bare"], "target 0.40")
    for encoding in ("msgpack", "json"):
        work = f"Frames of {_FRAME}, {encoding}"
        row(work, best[encoding], "the filter alone", best["filter"], "target 0.33")
    row("10,000 instruments", best["many"], "10 instruments", best["few"], "target 0.50")
    for name in ("few", "many", "msgpack"):
        sizes = (
            f"{topic} {stored_bytes(broker, f'{name}0.{topic}') / len(works[name][1]):.0f}"
            for topic in ("raw", "filter.state", *OUTPUTS)
        )
        print(f"Bytes a tick on the broker, {name}: {', '.join(sizes)}")


def measure_state(broker: LocalBroker, folder: Path, count: int) -> None:
    for instruments in (10, 10_000):
        with loaded(broker, folder, f"state{instruments}", quotes(count, instruments)) as rig:
            worker_rate(rig, count)
            peak = peak_gigabytes(rig.workers[-1])
            warm, cold = (restart_seconds(rig, keep_data) for keep_data in (True, False))
            saved = fetch_checkpoints(rig.cluster, Job(rig.settings, rig.prefix)).values()
        sizes = list(map(len, saved))
        print(
            f"{instruments:,} instruments: peak memory {peak:.2f} GB (target 1.5); a checkpoint "
            f"has {np.median(sizes):,.0f} bytes, at most {max(sizes):,}; kill -9 to ready takes "
            f"{warm:.1f} s, or {cold:.1f} s without the data folder"
        )


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3, help="each rate is the best of these")
    args = parser.parse_args(argv)
    print(f"{args.ticks:,} {'real' if _REAL.exists() else 'simulated'} quotes")
    with scratch_broker() as (broker, folder):
        compare_rates(broker, folder, args.ticks, args.rounds)
        measure_state(broker, folder, args.ticks)


if __name__ == "__main__":
    main(sys.argv[1:])
