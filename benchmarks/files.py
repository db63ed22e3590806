"""Speed and memory of the commands on files, each beside its baseline: python -m benchmarks.files

Every run is a process of its own, start-up included. Each figure is the best of a few runs.
"""

import argparse
import datetime
import itertools
import os
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from harness.outside import OUTSIDE
from pipeline.cleaning.packing import Packer
from pipeline.files import read_ticks, write_table
from pipeline.session.session import FilterSession
from pipeline.settings import Settings
from pipeline.simulate import simulate_market

REAL_TICKS = OUTSIDE / "data/series/eurusd-quotes-2014.csv.gz"
INSTRUMENTS = 100_000
OLSEN = ("-m", "pipeline")
CONVERT = (
    "import sys, polars; polars.scan_csv(sys.argv[1], try_parse_dates={}).sink_parquet(sys.argv[2])"
)

# A child's peak memory starts at its parent's, so a small process stands in between.
MEASURE = """
import resource, subprocess, sys, time
start = time.perf_counter()
subprocess.run(sys.argv[1:], check=True, stdout=subprocess.DEVNULL)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - start, used.ru_maxrss, used.ru_utime + used.ru_stime)
"""


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    processor_seconds: float

    def __str__(self) -> str:
        return (
            f"{self.seconds:.2f} s ({self.processor_seconds:.1f} on cores), {self.megabytes:.0f} MB"
        )


def measure(*arguments: object, runs: int, env: Mapping[str, str] = {}) -> Cost:
    """Run Python with these arguments."""
    command = [sys.executable, "-c", MEASURE, sys.executable, *map(str, arguments)]
    costs = []
    for _ in range(runs):
        done = subprocess.run(command, capture_output=True, text=True, env={**os.environ, **env})
        if done.returncode:
            raise SystemExit(done.stderr)
        seconds, peak, processor = map(float, done.stdout.split())
        costs.append(
            Cost(seconds, peak / (2**20 if sys.platform == "darwin" else 2**10), processor)
        )
    return min(costs)


def repeated(ticks: pl.DataFrame, rows: int) -> Iterator[pl.DataFrame]:
    """The same ticks week after week, until there are enough."""
    for week, start in enumerate(range(0, rows, ticks.height)):
        yield ticks.head(rows - start).with_columns(pl.col("time") + datetime.timedelta(weeks=week))


def one_after_another(ticks: pl.DataFrame, rows: int) -> Iterator[pl.DataFrame]:
    """The same ticks for one instrument after another, until there are enough."""
    for number, start in enumerate(range(0, rows, ticks.height)):
        yield ticks.head(rows - start).with_columns(instrument=pl.lit(f"S{number}"))


def filter_seconds(ticks: pl.DataFrame, rows: int) -> float:
    """How long the filter alone takes for so many ticks of one instrument."""
    session, seconds = FilterSession(Settings()), 0.0
    for batch in repeated(ticks, rows):
        records = Packer(session).pack(batch)
        start = time.perf_counter()
        session.process(records)
        seconds += time.perf_counter() - start
    return seconds


def quiet_market(instruments: int, ticks: int) -> pl.DataFrame:
    """So many quotes, which these instruments take turns to send."""
    rows = np.arange(ticks)
    cents = 5000 + np.random.default_rng(0).integers(3, size=ticks)
    return pl.DataFrame(
        {"time": 1_709_629_200_000 + 10 * rows, "bid": cents / 100, "ask": (cents + 2) / 100}
    ).with_columns(instrument=pl.format("S{}", pl.lit(pl.Series(rows % instruments))))


def open_report(path: Path) -> str:
    """How long Chromium takes to draw the page, and then to zoom."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium")):
        return "not measured, since Chromium is absent"
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium).new_page()
        page.set_default_timeout(300_000)  # a busy machine is slow, and that is the result
        page.goto("about:blank")
        start = time.perf_counter()
        page.goto(path.as_uri())
        page.wait_for_selector("#in-view:has-text('ticks')")
        opened = time.perf_counter() - start
        timed = (
            "async ends => { const t = Date.now(); await zoom(...ends); return Date.now() - t; }"
        )
        ticks = page.evaluate("chosen.ticks")
        spans = ((ticks / 2, ticks / 2 + width) for width in (50, 199_000, ticks / 4))
        slowest = max(page.evaluate(timed, list(span)) for span in spans) / 1000
    return f"opens in {opened:.1f} s, slowest of three zooms {slowest:.2f} s"


def main(rows: int = 10_000_000, runs: int = 3) -> None:
    if REAL_TICKS.exists():
        ticks = pl.concat(read_ticks(REAL_TICKS))
    else:
        ticks = simulate_market(ticks=200_000).select("time", "instrument", "bid", "ask", "origin")
    print(f"{'Real' if REAL_TICKS.exists() else 'Simulated'} quotes of one instrument, repeated")

    with tempfile.TemporaryDirectory() as folder:
        small, tenth, full, quiet = (Path(folder, f"{name}.csv") for name in "stfq")
        out, page = Path(folder, "out.parquet"), Path(folder, "report.html")
        for path, count in {small: 300, tenth: rows // 10, full: rows}.items():
            write_table(repeated(ticks, count), path)
        lone = ticks.head(3).with_columns(instrument=pl.lit("QUIET"))
        write_table(itertools.chain([lone], repeated(ticks, rows), [lone.tail(1)]), quiet)

        def clean(path: Path, runs: int = runs, env: Mapping[str, str] = {}) -> Cost:
            return measure(*OLSEN, "clean", path, "-o", out, runs=runs, env=env)

        bare, usage = measure("-c", "", runs=runs), measure(*OLSEN, "--help", runs=runs)
        print(
            f"olsen --help: {usage.seconds:.2f} s (target 0.3); Python alone {bare.seconds:.2f} s"
        )
        cold = clean(small, 1, {"XDG_CACHE_HOME": folder, "NUMBA_CACHE_DIR": ""})
        warm = clean(small, runs + 1)
        print(
            f"First run, with compilation: {cold}; {cold.seconds / warm.seconds:.1f} times a warm "
            f"run's time (target 8), {cold.processor_seconds / warm.processor_seconds:.1f} its "
            "processor time"
        )
        loading = measure("-c", "import numba, polars, pyarrow.parquet", runs=runs)
        print(f"300 ticks: {warm} (target 2 s); importing its libraries {loading.seconds:.2f} s")

        markets = []
        for count in (10, INSTRUMENTS):
            quiet_market(count, 5 * INSTRUMENTS).write_csv(path := Path(folder, "market.csv"))
            markets.append(clean(path, 1))
        few, many = markets
        each = (many.megabytes - few.megabytes) * 2**20 / INSTRUMENTS / 1000
        print(f"{INSTRUMENTS:,} instruments with five ticks each: {many}")
        print(f"  As many ticks of 10 instruments: {few}; so each takes {each:.1f} kB (target 8)")

        less, held, cost = clean(tenth), clean(quiet, 1), clean(full)
        print(f"{rows:,} ticks, CSV to Parquet: {cost} (target: 2 times Polars, 1,000 MB)")
        for parses, how in {True: "parsing the times", False: "leaving the times as text"}.items():
            polars = measure("-c", CONVERT.format(parses), full, Path(folder, "plain"), runs=runs)
            print(
                f"  Polars, {how}: {polars}; {cost.seconds / polars.seconds:.1f} times its time, "
                f"{cost.processor_seconds / polars.processor_seconds:.1f} its processor time"
            )
        print(
            f"  A tenth of the rows: {less}; all take {cost.seconds / less.seconds:.1f} times the "
            f"time (target 11), {cost.processor_seconds / less.processor_seconds:.1f} the "
            f"processor time and {cost.megabytes / less.megabytes:.2f} the memory (target 1.3)"
        )
        print(f"  The filter alone: {filter_seconds(ticks, rows):.2f} s")
        print(f"  All held up by a quiet instrument: {held}")
        write_table(one_after_another(ticks, rows), quiet)
        several = clean(quiet)
        polars = measure("-c", CONVERT.format(True), quiet, Path(folder, "plain"), runs=runs)
        print(
            f"  As many, of one instrument after another: {several}; "
            f"{several.seconds / polars.seconds:.1f} times the time of Polars"
        )

        report = measure(*OLSEN, "report", out, "-o", page, runs=1)
        print(f"Their report: {report}, a page of {page.stat().st_size / 2**20:.0f} MB")
        print(f"  In Chromium: {open_report(page)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10_000_000)
    parser.add_argument("--runs", type=int, default=3)
    main(**vars(parser.parse_args()))
