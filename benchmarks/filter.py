"""Speed of the filter alone, on arrays, each figure beside its baseline."""

import os

os.environ["POLARS_MAX_THREADS"] = "1"  # read once, on import

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import polars as pl
from hampel import hampel

from benchmarks.timing import best_times
from harness.accuracy import real_series, to_ticks
from pipeline.compiled import Array
from pipeline.olsen.bank import FilterBank
from pipeline.simulate import simulate_market

WINDOW = 50
HAMPEL_TICKS = 20_000
INSTRUMENTS = 16
BATCH = 100_000


def quote_series() -> dict[str, Array]:
    """Bid/ask ticks: the real series if they are there, else a simulated one."""
    frames = {name: frame for name, frame in real_series().items() if "bid" in frame.columns}
    frames = frames or {"simulated": simulate_market(1, 200_000)}
    return {name: to_ticks(frame) for name, frame in frames.items()}


def run_filter(ticks: Array, instruments: int = 1, threads: int = 1) -> None:
    """Both verdicts of every tick."""
    bank = FilterBank(threads=threads)
    for number in range(instruments):
        bank.slot(str(number))
    for start in range(0, len(ticks), BATCH):
        bank.process(ticks[start : start + BATCH])
    bank.flush()


def rolling_median(quotes: pl.DataFrame) -> None:
    """The rolling median of each side, and the rolling median of the distance from it."""
    medians = quotes.select(pl.all().rolling_median(WINDOW))
    (quotes - medians).select(pl.all().abs().rolling_median(WINDOW))


def compare(name: str, ticks: Array) -> tuple[float, float]:
    """Print one series' figures. Returns the filter's seconds, and the rolling median's."""
    sides = np.ascontiguousarray(ticks["values"][:, :2].T)
    quotes = pl.DataFrame({"bid": sides[0], "ask": sides[1]})
    own, polars = best_times(lambda: run_filter(ticks), lambda: rolling_median(quotes))
    [package] = best_times(lambda: [hampel(side[:HAMPEL_TICKS], WINDOW) for side in sides], runs=1)
    each = own / len(ticks)
    print(
        f"{name:28}{each * 1e9:6.0f} ns a tick, {own / polars:.2f} × the time of Polars, "
        f"{package / min(HAMPEL_TICKS, len(ticks)) / each:.0f} × the rate of hampel"
    )
    return own, polars


def main() -> None:
    series = quote_series()
    own, polars = np.sum([compare(name, ticks) for name, ticks in series.items()], axis=0)
    rate = sum(map(len, series.values())) / own
    print(f"all: {rate / 1e6:.2f} million ticks a second, {own / polars:.2f} × the time of Polars")

    many = np.repeat(next(iter(series.values()))[:100_000], INSTRUMENTS)
    many["slot"] = np.arange(len(many)) % INSTRUMENTS
    half = many[many["slot"] < INSTRUMENTS // 2]

    def apart() -> None:
        with ThreadPoolExecutor(2) as pool:
            list(pool.map(run_filter, [half] * 2, [INSTRUMENTS // 2] * 2))

    banks = (lambda threads=n: run_filter(many, INSTRUMENTS, threads) for n in (1, 2))
    one, two, unshared = best_times(*banks, apart, runs=15)
    print(
        f"{INSTRUMENTS} instruments: 2 cores have {one / two:.2f} × the rate of 1; "
        f"two banks that share nothing have {one / unshared:.2f} ×"
    )


if __name__ == "__main__":
    main()
