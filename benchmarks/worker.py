"""The worker's rate, memory, changelog and recovery, each beside its baseline.

python -m benchmarks.worker [--ticks 1000000] [--rounds 3] [--quix PYTHON] [--only NAME...]

A rate is that of working off a backlog on four partitions, with the broker on the same machine. It
is given by the clock, and by the processor time of the process that does the work.
"""

import argparse
import contextlib
import io
import json
import re
import shutil
import subprocess
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import fastavro
import numpy as np
import polars as pl
import psutil
from confluent_kafka.schema_registry import Schema, SchemaRegistryClient

from benchmarks.worker_baselines import OUTPUTS
from harness.outside import OUTSIDE
from harness.registry import local_registry
from harness.rig import Rig, market, scratch_broker
from pipeline.agents.checkpoints import fetch_checkpoints
from pipeline.agents.process import WorkerProcess
from pipeline.agents.stage import Job
from pipeline.cleaning.packing import Packer
from pipeline.files import read_ticks
from pipeline.kafka.broker import LocalBroker
from pipeline.kafka.sending import Sender
from pipeline.kafka.topics import raw_topics
from pipeline.session.session import FilterSession
from pipeline.settings import Settings
from pipeline.wire.codecs.codec import head_of
from pipeline.wire.raw.encoder import encode_ticks
from pipeline.wire.records import Outgoing

_REAL = OUTSIDE / "data/series/eurusd-quotes-2014.csv.gz"
# The ticks are old, and the run must not end in a flush of its own accord.
_SETTINGS = "[worker]\nidle_seconds = 1e6\narchive_keep = 0\n[alerts]\nskew_seconds = 1e9\n"
_PEER_SECONDS = 8
_FRAME = 500
_QUIET_INSTRUMENTS = 100_000
_COMPARISONS = (  # a work, its baseline and the target
    ("single", "bare", 0.6),
    ("single", "quix", 9),
    ("single", "faust", 30),
    ("avro", "single", 0.5),
    ("many", "single", 0.5),
    ("two_processes", "single", 1.6),
    ("msgpack_frames", "filter", 0.55),
    ("json_frames", "filter", 0.55),
)


class Rate(NamedTuple):
    """Ticks a second: by the clock, and by the processor time of the busiest process."""

    clock: float = 0.0
    processor: float = 0.0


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
    broker: LocalBroker, folder: Path, prefix: str, ticks: pl.DataFrame, url: str = "", **form: Any
) -> Rig:
    """A rig whose raw topic holds these ticks. With a registry's `url`, all records are Avro."""
    avro = f'[output]\nformat = "avro"\n[registry]\nurl = "{url}"' if url else ""
    rig = Rig(broker.address, folder, prefix, _SETTINGS + avro)
    raw = raw_topics(rig.cluster, prefix, rig.settings)[0]
    for name in OUTPUTS:
        rig.cluster.ensure(f"{prefix}.{name}", raw.partitions)
    made = as_avro(ticks, url) if url else encode_ticks(ticks, rig.settings.input, **form)
    with Sender(rig.cluster) as sender:
        sender.send(raw.name, made)
    return rig


def as_avro(ticks: pl.DataFrame, url: str) -> Iterator[Outgoing]:
    types = {"time": "long", "bid": "double", "ask": "double"}
    types |= {"origin": "string"} if "origin" in ticks else {}
    fields = [{"name": name, "type": kind} for name, kind in types.items()]
    schema = {"type": "record", "name": "Tick", "fields": fields}
    client = SchemaRegistryClient({"url": url})
    head = head_of(client.register_schema("ticks", Schema(json.dumps(schema), "AVRO")))
    parsed = fastavro.parse_schema(schema)
    for tick in ticks.with_columns(pl.col("time").to_physical()).iter_rows(named=True):
        value = io.BytesIO()
        fastavro.schemaless_writer(value, parsed, tick)
        yield tick["instrument"].encode(), head + value.getvalue(), None


@contextlib.contextmanager
def baseline(which: str, rig: Rig) -> Iterator[int]:
    """Run "bare", "faust", or Quix Streams with the Python at that path. Gives the process's id."""
    command = [sys.executable, "-m", "benchmarks.worker_baselines", which, rig.address, rig.prefix]
    if which not in ("bare", "faust"):
        peer = str(Path(__file__).with_name("quix_peer.py"))
        command = [which, "-P", peer, rig.address, rig.prefix, str(rig.folder / "quix")]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        try:
            yield process.pid
        finally:
            process.kill()


def processor_seconds(pid: int) -> np.ndarray:
    """Those of a process and of each of its children."""
    process = psutil.Process(pid)
    return np.array([sum(each.cpu_times()[:2]) for each in (process, *process.children())])


def rate(rig: Rig, pid: int, ticks: int, left: Callable[[], int], seconds: float = 600) -> Rate:
    """From the first sign of work until nothing is `left`."""
    total = left()

    def left_once_begun() -> int:
        now = left()
        return now if now < total else 0

    first = rig.wait_for(left_once_begun)
    began, used = time.monotonic(), processor_seconds(pid)
    last = left()
    while last > 0 and time.monotonic() - began < seconds:
        time.sleep(0.1)
        last = left()
    done = ticks * (first - last) / total
    return Rate(done / (time.monotonic() - began), done / (processor_seconds(pid) - used).max())


def worker_rate(rig: Rig, ticks: int, *arguments: str) -> Rate:
    return rate(rig, rig.worker(*arguments).process.pid, ticks, rig.backlog)


def two_processes_rate(rig: Rig, ticks: int) -> Rate:
    return worker_rate(rig, ticks, "--processes", "2")


def baseline_rate(which: str, rig: Rig, ticks: int) -> Rate:
    def unsent() -> int:
        sent = rig.cluster.offsets(f"{rig.prefix}.historical", range(4), "latest")
        return ticks - sum(sent.values())

    with baseline(which, rig) as pid:
        return rate(rig, pid, ticks, unsent if which == "faust" else rig.backlog, _PEER_SECONDS)


def filter_rate(ticks: pl.DataFrame) -> Rate:
    session = FilterSession(Settings(), threads=1)
    packed = Packer(session).pack(ticks)
    packed = packed[np.argsort(packed["slot"], kind="stable")]
    session.process(packed[:10])
    began, used = time.perf_counter(), time.thread_time()
    for start in range(10, len(packed), 50_000):
        session.process(packed[start : start + 50_000])
    return Rate(
        *(len(packed) / s for s in (time.perf_counter() - began, time.thread_time() - used))
    )


def stored_bytes(broker: LocalBroker, topic: str) -> int:
    return sum(path.stat().st_size for path in broker.folder.glob(f"data/{topic}-*/*.log"))


def compare_rates(broker: LocalBroker, folder: Path, args: argparse.Namespace) -> None:
    few, framed = quotes(args.ticks, 16), quotes(4 * args.ticks, 16)
    works: dict[str, tuple[Callable[[Rig, int], Rate], pl.DataFrame, dict[str, Any]]] = {
        "bare": (partial(baseline_rate, "bare"), few, {}),
        "faust": (partial(baseline_rate, "faust"), few[:200_000], {}),
        "quix": (partial(baseline_rate, args.quix), few, {}),
        "single": (worker_rate, few, {}),
        "avro": (worker_rate, few, {}),
        "many": (worker_rate, quotes(args.ticks, 10_000), {}),
        "two_processes": (two_processes_rate, few, {}),
        "msgpack_frames": (worker_rate, framed, {"encoding": "msgpack", "frame": _FRAME}),
        "json_frames": (worker_rate, framed, {"frame": _FRAME}),
    }
    chosen = [name for name in works if name in (args.only or works)]
    chosen = [name for name in chosen if name != "quix" or args.quix]
    best = dict.fromkeys([*chosen, "filter"], Rate())
    with local_registry() if "avro" in chosen else contextlib.nullcontext("") as url:
        works["avro"][2]["url"] = url
        for turn in range(args.rounds):  # in turns, so a busy spell hits them alike
            for name in chosen:
                measure, ticks, form = works[name]
                with loaded(broker, folder, f"{name}{turn}", ticks, **form) as rig:
                    found = measure(rig, len(ticks))
                print(f"{name}: {found.clock:,.0f} and {found.processor:,.0f}", file=sys.stderr)
                best[name] = Rate(*map(max, best[name], found))
            best["filter"] = Rate(*map(max, best["filter"], filter_rate(framed)))

    for work, base, target in (each for each in _COMPARISONS if best.keys() >= set(each[:2])):
        figures = (
            f"{kind}: {ours:9,.0f} / {theirs:9,.0f} = {ours / theirs:5.2f}"
            for kind, ours, theirs in zip(Rate._fields, best[work], best[base], strict=True)
        )
        print(f"{work + ' / ' + base:24}", *figures, f"target {target}", sep="   ")
    for name in (name for name in ("single", "many", "msgpack_frames") if name in chosen):
        sizes = (
            f"{topic} {stored_bytes(broker, f'{name}0.{topic}') / len(works[name][1]):.0f}"
            for topic in ("raw", "filter.state", *OUTPUTS)
        )
        print(f"Bytes a tick on the broker, {name}: {', '.join(sizes)}")


def peak_bytes(worker: WorkerProcess) -> int:
    status = Path(f"/proc/{worker.process.pid}/status").read_text()
    return int(re.findall(r"VmHWM:\s*(\d+)", status)[0]) * 1024


def restart_seconds(rig: Rig, keep_data: bool) -> float:
    """The processor time from a kill until the next worker is ready."""
    rig.workers[-1].kill()
    if not keep_data:
        shutil.rmtree(rig.folder / "a")
    return processor_seconds(rig.worker().wait_until_ready().process.pid).sum()


def measure_state(broker: LocalBroker, folder: Path) -> None:
    found = []
    for instruments in (4, _QUIET_INSTRUMENTS):
        ticks = quotes(5 * instruments, instruments)
        with loaded(broker, folder, f"state{instruments}", ticks) as rig:
            worker = rig.worker()
            rig.drain(flush=False)
            peak = peak_bytes(worker)
            worker.stop()  # which takes a snapshot
            found.append((peak, *(restart_seconds(rig, keep) for keep in (True, False))))
            saved = fetch_checkpoints(
                rig.cluster, Job(rig.settings, rig.prefix)
            ).checkpoints.values()
    (empty, start, _), (peak, warm, cold) = found
    each = (peak - empty) / instruments / 1e3
    print(
        f"{instruments:,} instruments with five ticks each: {each:.1f}"
        f" kB each (target 8) beside {empty / 1e9:.2f} GB, and checkpoints of "
        f"{np.median(list(map(len, saved))):,.0f} bytes. A restart takes {warm:.1f} s of processor "
        f"time, {warm / start:.1f} times an empty start (target 2), or {cold:.1f} s without the "
        "data folder"
    )


def main(argv: Sequence[str] = ()) -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--ticks", type=int, default=1_000_000)
    parser.add_argument("--rounds", type=int, default=3, help="each rate is the best of these")
    parser.add_argument("--quix", metavar="PYTHON", help="one that has quixstreams installed")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="such as single, bare or state")
    args = parser.parse_args(argv)
    print(f"{args.ticks:,} {'real' if _REAL.exists() else 'simulated'} quotes")
    with scratch_broker() as (broker, folder):
        compare_rates(broker, folder, args)
        if not args.only or "state" in args.only:
            measure_state(broker, folder)


if __name__ == "__main__":
    main(sys.argv[1:])
