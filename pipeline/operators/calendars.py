"""When markets are open, as a table from which business time is integrated."""

import functools
from calendar import isleap
from collections.abc import Sequence

import numpy as np

from pipeline.compiled import Array, kernel
from pipeline.errors import InputError
from pipeline.operators.sessions import sessions
from pipeline.ticks.time_text import HOUR

FOREVER = 2**63 - 1

MARKETS = 3
ALL_OPEN = 2**MARKETS - 1

PERIOD = np.dtype([("end", "i8"), ("open", "u1")], align=True)
"""A stretch of time up to `end`. Bit k of `open` is set while market k trades."""

_FX_HOURS = ((-3, 7), (6, 16), (11, 21))  # Asia, Europe, America in UTC (Olsen paper, Table 4)

# Fixed, so that a calendar does not depend on today's date. Outside them markets count as open.
_FX_YEARS = ("1980-01-01", "2080-01-01")


@functools.cache
def calendar(name: str, holidays: tuple[str, ...] = ()) -> Array:
    """The periods of "fx", "continuous", or an exchange known to `exchange_calendars`."""
    if name == "continuous":
        return np.array([(FOREVER, ALL_OPEN)], PERIOD)
    if name == "fx":
        midnights = _working_days(holidays).astype("M8[ns]").astype(np.int64)
        return _periods([(midnights + a * HOUR, midnights + b * HOUR) for a, b in _FX_HOURS])
    hours = sessions(name)
    opens = np.sort(np.append(hours.opens, hours.break_ends))
    return _periods([(opens, np.sort(np.append(hours.break_starts, hours.closes)))] * MARKETS)


def is_open_at(periods: Array, times: Array) -> Array:
    """Whether any market trades at each time. The moment of the close still counts as open."""
    ends = periods["end"][:-1]
    before, after = (periods["open"][ends.searchsorted(times, side)] for side in ("left", "right"))
    return (before | after) > 0


@kernel
def period_at(periods: Array, time: int) -> int:
    """The index of the period that holds `time`."""
    low, high = 0, len(periods) - 1
    while low < high:
        middle = (low + high) // 2
        if periods[middle].end <= time:
            low = middle + 1
        else:
            high = middle
    return low


def _working_days(holidays: Sequence[str]) -> Array:
    days = np.arange(*_FX_YEARS, dtype="M8[D]")
    years = range(int(_FX_YEARS[0][:4]), int(_FX_YEARS[1][:4]))
    dates = [holiday for holiday in holidays if len(holiday) != 5]
    for holiday in (holiday for holiday in holidays if len(holiday) == 5):
        dates += (f"{year}-{holiday}" for year in years if holiday != "02-29" or isleap(year))
    try:
        return days[np.is_busday(days, holidays=np.array(dates, "M8[D]"))]
    except ValueError as error:
        raise InputError(f"holidays: {error}; write MM-DD or YYYY-MM-DD") from None


def _periods(markets: Sequence[tuple[Array, Array]]) -> Array:
    """Merge each market's sorted opening and closing times into one table."""
    edges = np.unique(np.concatenate([times for market in markets for times in market]))
    periods = np.zeros(len(edges) + 1, PERIOD)
    periods["end"] = np.append(edges, FOREVER)
    for bit, (opens, closes) in enumerate(markets):
        is_open = np.searchsorted(opens, edges, "right") > np.searchsorted(closes, edges, "right")
        periods["open"][1:] |= is_open.astype(np.uint8) << bit
    periods["open"][[0, -1]] = ALL_OPEN
    return periods
