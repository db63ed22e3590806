"""The daily pattern of volatility, after Taylor and Xu (eq. 1)."""

import numpy as np

from pipeline.bars.returns import Returns
from pipeline.compiled import Array

_LEAST_SHARE = 0.05  # of the overall deviation, for a time of day at which nothing has moved yet


def fit_pattern(returns: Returns, slots: int, least: int) -> Array:
    """The root mean square return at each time of day: row 0 while closed, and row 1 while open.

    So a holiday's thin trading does not flatten the pattern of a working day. A time of day with
    fewer than `least` returns is pooled with its neighbours on both sides.
    """
    cells, squares = returns.is_open * slots + returns.slot, returns.value**2 / returns.span
    sums = np.bincount(cells, squares, 2 * slots).reshape(2, slots)
    counts = np.bincount(cells, minlength=2 * slots).reshape(2, slots)
    rows = [
        _pooled(own_sums, own_counts, least)
        if own_counts.sum() >= least
        else _pooled(sums.sum(axis=0), counts.sum(axis=0), least)
        for own_sums, own_counts in zip(sums, counts, strict=True)
    ]
    return np.sqrt(np.maximum(rows, _LEAST_SHARE**2 * squares.mean()))


def seasonal_factors(pattern: Array, returns: Returns) -> Array:
    """The usual size of each return, by which eq. 2 divides it."""
    return pattern[returns.is_open.astype(int), returns.slot] * np.sqrt(returns.span)


def _pooled(sums: Array, counts: Array, least: int) -> Array:
    """Each slot's mean over the narrowest stretch around it that holds enough. The day wraps."""
    slots = len(counts)
    middles = np.arange(slots) + slots

    def around(values: Array, radius: Array) -> Array:
        running = np.append(0, np.tile(values, 3).cumsum())
        return running[middles + radius + 1] - running[middles - radius]

    low, high = np.zeros(slots, int), np.full(slots, slots // 2)
    while (low < high).any():
        radius = (low + high) // 2
        is_enough = around(counts, radius) >= least
        low, high = np.where(is_enough, low, radius + 1), np.where(is_enough, radius, high)
    return around(sums, high) / around(counts, high)
