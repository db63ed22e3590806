"""Tick-by-tick volatility against daily RiskMetrics, value at risk, and the operators' speed.

python -m benchmarks.volatility [FOLDER OF BAR FILES]
"""

import sys
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from benchmarks.timing import best_times
from harness.outside import OUTSIDE
from harness.processes import random_walks
from harness.volatility import COVARIANCE, SIGMA, compare_methods, exceedances
from pipeline.files import read_ticks
from pipeline.operators import EMA
from pipeline.operators.meters import Meters
from pipeline.operators.portfolio import Portfolio
from pipeline.settings import Settings, parse_settings
from pipeline.ticks.accepted import ACCEPTED, Accepted


def accuracy() -> None:
    print("A Gaussian random walk of 40,000 working days, 96 ticks a day")
    ticking, daily = compare_methods(random_walks(1, 40_000, 96, COVARIANCE[:1, :1]), 80)
    for name, method in (("tick by tick", ticking), ("daily", daily)):
        print(
            f"  {name}: bias {method.mean / SIGMA - 1:+.2%}, 07:00 against 17:00 "
            f"{method.rms_difference:.2%} RMS"
        )
    print(f"  the difference is {daily.rms_difference / ticking.rms_difference:.1f} times smaller")
    share = exceedances(random_walks(2, 40_000, 24, COVARIANCE))
    print(f"Three correlated walks of 40,000 days: 99% value at risk exceeded {share:.2%}")


def real_months(folder: Path) -> None:
    print("Real months, after 5 days: mean volatility, and RMS and most of 07:00 against 17:00")
    for path in sorted(folder.glob("*.csv.gz")):
        methods = compare_methods(pl.concat(read_ticks(path)), 5)
        ticking, daily = ("{:.2%}, {:.1%}, {:.1%}".format(*method) for method in methods)
        print(f"  {path.name}: tick by tick {ticking}; daily {daily}")


def speed(count: int = 5_000_000) -> None:
    random = np.random.default_rng(3)
    times = np.cumsum(random.exponential(1e9, count)).astype(np.int64)
    x = random.normal(0, 1e-5, count).cumsum()
    frame = pl.DataFrame({"time": times.view("M8[ns]"), "x": x})
    print(f"{count:,} points a second apart on average, in a Polars frame")
    for tau in ("1s", "1m", "1d"):
        theirs = partial(frame.with_columns, pl.col("x").ewm_mean_by("time", half_life=tau))
        ours = (partial(EMA(tau, interpolation=each), frame) for each in ("next", "linear"))
        polars, following, linear = best_times(theirs, *ours)
        print(
            f"  range {tau}: ewm_mean_by {count / polars / 1e6:.0f} million a second; EMA "
            f"{polars / following:.2f} times as fast with its interpolation, "
            f"{polars / linear:.2f} with linear"
        )

    ticks = np.zeros(count // 10, ACCEPTED)
    ticks["time"], ticks["price"] = times[: len(ticks)], np.exp(x[: len(ticks)])
    ticks["bid"] = ticks["ask"] = np.nan
    tasks = {"volatility": partial(Meters(Settings()).measure, Accepted(["X"], ticks))}
    for size in (3, 30):
        own, positions = ticks.copy(), {str(number): 1.0 for number in range(size)}
        own["member"] = random.integers(0, size, len(own))
        settings = parse_settings({"portfolios": {"book": {"positions": positions}}})
        tasks[f"value at risk of {size}"] = lambda s=settings, t=own: Portfolio(s, "book").measure(
            t
        )
    for name, seconds in zip(tasks, best_times(*tasks.values(), runs=3), strict=True):
        print(
            f"  {name}: {len(ticks) / seconds / 1e6:.2f} million ticks a second, "
            f"{seconds / len(ticks) / (polars / count):.0f} times ewm_mean_by's time"
        )


def main() -> None:
    accuracy()
    real_months(Path(sys.argv[1]) if sys.argv[1:] else OUTSIDE / "data/bars")
    speed()


if __name__ == "__main__":
    main()
