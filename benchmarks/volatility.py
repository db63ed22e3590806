"""Tick-by-tick volatility against daily RiskMetrics, value at risk, and the operators' speed.

python -m benchmarks.volatility [FOLDER OF BAR FILES]
"""

import sys
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

import pipeline
from benchmarks.timing import best_times
from pipeline.files import read_ticks
from pipeline.operators import EMA, working_time
from pipeline.operators.meters import Meters
from pipeline.operators.portfolio import Portfolio
from pipeline.settings import Settings, parse_settings
from pipeline.simulate.processes import random_walks
from pipeline.ticks.accepted import ACCEPTED, Accepted

BAR_FILES = Path(__file__).parents[2] / "shared" / "data" / "bars"

SIGMA = 0.007
COVARIANCE = SIGMA**2 * np.array([[1, 0.9, -0.3], [0.9, 2.25, 0], [-0.3, 0, 1]])
POSITIONS = {"0": 2e6, "1": -1e6, "2": 5e5}


class Method(NamedTuple):
    """One method's readings at 07:00 and 17:00 UTC of each working day."""

    mean: float
    rms_difference: float
    most_difference: float


def calendar_of(ticks: pl.DataFrame) -> str:
    """A market that trades on Saturdays never closes."""
    return "continuous" if (ticks["time"].dt.weekday() == 6).any() else "fx"


def compare_methods(ticks: pl.DataFrame, skipped_days: int) -> tuple[Method, Method]:
    """Tick by tick and daily, as in the paper's Figures 7 to 9."""
    readings, calendar = [], calendar_of(ticks)
    for hour in (7, 17):
        config = {"calendar": calendar, "volatility": {"daily_hour": hour}}
        rows = pipeline.volatility(ticks, config=config).filter(pl.col("time").dt.hour() >= hour)
        if calendar == "fx":
            rows = rows.filter(pl.col("time").dt.weekday() < 6)
        readings.append(rows.group_by(day=pl.col("time").dt.date(), maintain_order=True).first())
    both = readings[0].join(readings[1], on="day", maintain_order="left")[skipped_days:]

    def method(name: str) -> Method:
        morning, evening = both[name].to_numpy(), both[f"{name}_right"].to_numpy()
        differences = np.abs(morning - evening) / ((morning + evening) / 2)
        return Method(
            (morning + evening).mean() / 2, np.sqrt(np.mean(differences**2)), differences.max()
        )

    return method("volatility"), method("daily_volatility")


def exceedances(ticks: pl.DataFrame) -> float:
    """The share of ticks after which one working day lost more than the 99% value at risk."""
    risk = pipeline.value_at_risk(ticks, POSITIONS)
    gains = sum(
        position * pl.when(instrument=name).then(pl.col("price").log()).forward_fill()
        for name, position in POSITIONS.items()
    )
    worth, times = ticks.select(gains).to_series().to_numpy(), working_time(ticks["time"])
    later = np.searchsorted(times, times + np.timedelta64(1, "D"), "right") - 1
    counts = ~risk["warming_up"].to_numpy() & (later < len(times) - 1)
    return float(np.mean((worth - worth[later] > risk["value_at_risk"].to_numpy())[counts]))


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
    real_months(Path(sys.argv[1]) if sys.argv[1:] else BAR_FILES)
    speed()


if __name__ == "__main__":
    main()
