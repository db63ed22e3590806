"""A day's variance from its prices: realised variance, bipower variation and the realised kernel.

The kernel is that of Barndorff-Nielsen, Hansen, Lunde and Shephard, "Realized kernels in practice:
trades and quotes" (2009). Bipower variation is Barndorff-Nielsen and Shephard's (2004).
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.compiled import Array
from pipeline.ticks.time_text import MINUTE, SECOND

_PARZEN_BANDWIDTH = 3.5134  # c*, which minimises the error of this kernel
_DENSE, _SPARSE = 2 * MINUTE, 20 * MINUTE  # the intervals that measure noise and variance
_LEAST_PRICES = 20  # for a kernel


class Measures(NamedTuple):
    """One day's figures. One that the day has too few prices for is NaN."""

    realized_variance: float
    returns: int
    bipower_variation: float
    realized_kernel: float


def measures(times: Array, x: Array, first: float, length: int) -> Measures:
    """The figures of a day with these log prices, in time order, which began at `first`.

    Intervals of `length` are counted from time 0. One without a price has no return of its own.
    """
    if len(x) == 1 and x[0] == first:
        return Measures(math.nan, 0, math.nan, math.nan)
    returns = np.diff(x[_last_of_each(times // length)], prepend=first)
    sizes = np.abs(returns)
    bipower = math.pi / 2 * float(sizes[1:] @ sizes[:-1]) if len(sizes) > 1 else math.nan
    each_second = _last_of_each(times // SECOND)
    kernel = realized_kernel(times[each_second], x[each_second])
    return Measures(float(returns @ returns), len(returns), bipower, kernel)


def realized_kernel(times: Array, x: Array) -> float:
    """The returns' autocovariances, added up with Parzen's weights so that the noise cancels."""
    if len(x) < _LEAST_PRICES:
        return math.nan
    variance = _sparse_variance(times, x)
    if variance == 0:
        return 0.0
    # Noise in the first and last price would not cancel, so each is the mean of two.
    returns = np.diff(x[2:-2], prepend=x[:2].mean(), append=x[-2:].mean())
    noise_ratio = _noise_variance(times, x) / variance
    bandwidth = _PARZEN_BANDWIDTH * noise_ratio**0.4 * len(returns) ** 0.6
    lags = np.arange(1, min(math.ceil(bandwidth), len(returns) - 1) + 1)
    covariances = np.array([returns[lag:] @ returns[:-lag] for lag in lags])
    return float(returns @ returns + 2 * _parzen(lags / (len(lags) + 1)) @ covariances)


def _last_of_each(groups: Array) -> Array:
    return np.flatnonzero(np.append(groups[1:] != groups[:-1], True))


def _parzen(x: Array) -> Array:
    return np.where(x <= 0.5, 1 - 6 * x**2 + 6 * x**3, 2 * (1 - x) ** 3)


def _sparse_variance(times: Array, x: Array) -> float:
    """The realised variance of 20-minute returns, averaged over grids that are a second apart."""
    grid = np.arange(times[0] - _SPARSE, times[-1] + _SPARSE, SECOND)
    standing = x[np.maximum(np.searchsorted(times, grid, "right") - 1, 0)]
    steps = _SPARSE // SECOND
    return float(np.sum((standing[steps:] - standing[:-steps]) ** 2) / steps)


def _noise_variance(times: Array, x: Array) -> float:
    """Half the mean square of the returns that are not 0, between prices some 2 minutes apart."""
    step = round(len(x) * _DENSE / (times[-1] - times[0]))
    step = min(max(step, 1), len(x) // 2)
    returns = x[step:] - x[:-step]
    return float(returns @ returns / (2 * max(int(np.count_nonzero(returns)), 1)))
