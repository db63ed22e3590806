"""Seeded price processes whose volatility is known."""

from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.operators import working_time
from pipeline.ticks.time_text import DAY
from pipeline.ticks.times import as_datetimes

_A_MONDAY = np.datetime64("1990-01-01", "ns").astype(np.int64)
_BARS_A_DAY = 288


def random_walks(seed: int, days: int, ticks_a_day: float, covariance: Array) -> pl.DataFrame:
    """Gaussian walks in working time, named "0", "1", …, which tick at random and never together.

    `covariance` is that of a working day's returns. The ticks are marked as accepted.
    """
    random, count = np.random.default_rng(seed), len(covariance)
    span = days * 7 * DAY // 5
    times = np.sort(_A_MONDAY + random.integers(0, span, int(span / DAY * ticks_a_day * count)))
    times = times[np.is_busday(times.view("M8[ns]").astype("M8[D]"))]
    steps = np.diff(working_time(times.view("M8[ns]")).astype(np.int64), prepend=0) / DAY
    steps[0] = 0
    moves = random.multivariate_normal(np.zeros(count), covariance, len(times))
    walks = np.cumsum(moves * np.sqrt(steps)[:, None], axis=0)
    which = random.integers(0, count, len(times))
    return pl.DataFrame(
        {
            "time": as_datetimes(times),
            "instrument": pl.Series(which).cast(pl.String),
            "price": 100 * np.exp(walks[np.arange(len(times)), which]),
            "accepted": True,
        }
    ).with_columns(seq=pl.int_range(pl.len()).over("instrument"))


class SeasonalGarch(NamedTuple):
    """Five-minute bars of a market that never closes, and the truth about them."""

    bars: pl.DataFrame
    pattern: Array
    is_outlier: Array
    """For each bar, whether its return was tampered with."""


def seasonal_garch(
    seed: int,
    days: int,
    alpha: float = 0.08,
    beta: float = 0.88,
    outlier_share: float = 0.003,
    outlier_sizes: tuple[float, float] = (6, 15),
) -> SeasonalGarch:
    """GARCH(1,1) of unit variance, times a daily pattern with two humps.

    An outlier's size is in the σ of its moment. Half are lasting jumps. The others are wrong
    closes, which spoil two returns.
    """
    random, count = np.random.default_rng(seed), days * _BARS_A_DAY
    hours = np.arange(_BARS_A_DAY) * 24 / _BARS_A_DAY
    pattern = 1e-4 * (
        1 + 1.5 * np.exp(-((hours - 8) ** 2) / 4) + 3 * np.exp(-((hours - 14) ** 2) / 2)
    )
    shocks, variances = random.normal(size=count), np.ones(count)
    for t in range(1, count):
        variances[t] = 1 - alpha - beta + (alpha * shocks[t - 1] ** 2 + beta) * variances[t - 1]
    sigmas = np.sqrt(variances) * np.tile(pattern, days)

    places = 3 * random.choice(np.arange(1, count // 3), int(outlier_share * count), replace=False)
    errors = np.zeros(count)
    sizes = random.uniform(*outlier_sizes, len(places)) * random.choice([-1, 1], len(places))
    errors[places] = sizes * sigmas[places]
    errors[places[::2] + 1] = -errors[places[::2]]
    closes = 100 * np.exp(np.cumsum(sigmas * shocks + errors))
    times = as_datetimes(_A_MONDAY + np.arange(count) * (DAY // _BARS_A_DAY))
    bars = pl.DataFrame({"time": times} | dict.fromkeys(("open", "high", "low", "close"), closes))
    return SeasonalGarch(bars, pattern, errors != 0)
