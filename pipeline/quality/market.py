"""What ticks show of their market: the kind of price, and the calendar."""

import numpy as np

from pipeline.compiled import Array
from pipeline.operators.calendars import calendar
from pipeline.ticks.time_text import DAY, MINUTE

EXCHANGES = ("XNYS", "XLON", "XETR", "XTKS", "XHKG", "XSHG", "XASX", "XBOM", "XKRX", "BVMF", "CMES")
"""The calendars that are tried. Each also stands for the exchanges that keep its hours."""

_BIN = 30 * MINUTE
_GOOD_FIT = 0.9
_CLEAR_GAIN = 0.05


def reaches_zero(ticks: Array) -> bool:
    """Whether the market itself goes to zero or below. A placeholder has no prices near it."""
    prices = ticks["values"][np.isfinite(ticks["values"])]
    low, others = prices[prices <= 0], np.unique(prices[prices > 0])
    if len(low) < 3:
        return False
    is_near = len(others) > 3 and others[2] <= 0.05 * np.median(others)
    return len(np.unique(low)) > 3 or bool(is_near)


def best_calendar(times: Array, present: str, holidays: tuple[str, ...]) -> str:
    """The calendar that is open when the ticks come and closed when they do not."""
    first, last = np.quantile(times, [0.001, 0.999]).astype(np.int64)
    if not DAY < last - first < 20_000 * DAY:
        return present
    starts = np.arange(first // _BIN, last // _BIN + 1) * _BIN
    counts = np.histogram(times, np.append(starts, starts[-1] + _BIN))[0]
    is_active = counts >= 0.1 * np.median(np.repeat(counts, counts > 0))

    def fit(name: str) -> float:
        periods = calendar(name, holidays)
        is_open = periods["open"][np.searchsorted(periods["end"][:-1], starts + _BIN // 2)] > 0
        covered = counts[is_open].sum() / counts.sum()
        return float(covered * is_active[is_open].mean()) if is_open.any() else 0.0

    fits = {present: fit(present) + _CLEAR_GAIN}
    for name in ("continuous", "fx", *EXCHANGES):
        if max(fits.values()) < _GOOD_FIT + _CLEAR_GAIN or name in ("continuous", "fx"):
            fits.setdefault(name, fit(name))
    return max(fits, key=fits.__getitem__)
