"""Working-day time, in which a weekend lasts an hour and a week five days (section 3.2).

On an exchange a day is a session with the pause after it. Nearly all of a share's variance arises
in a quarter of the 24 hours, and measured by the wall clock its volatility would come out too high.
"""

from typing import Any

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.errors import InputError
from pipeline.operators.series import as_axis
from pipeline.operators.sessions import is_exchange, sessions
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import DAY, HOUR

_SUNDAY_EVENING = 3 * DAY + 21 * HOUR  # the first in 1970, at which working time is 0
_WEEKEND_HOURS = 49  # from Friday 20:00 to Sunday 21:00 UTC
_OPEN = 7 * DAY - _WEEKEND_HOURS * HOUR
_NIGHT_SHARE = 0.25  # of a day's variance that arises between two sessions, at most


def working_time(times: Any) -> Array:
    """Datetimes on the working-day scale, as timedeltas to give an operator as its `times`.

    >>> friday, monday = working_time(["2024-03-01T12:00", "2024-03-04T12:00"])
    >>> int((monday - friday) / np.timedelta64(1, "h"))
    24
    """
    axis = as_axis(times)
    if axis.dtype.kind != "i":
        raise InputError("working time needs datetimes, and these are plain numbers")
    return _without_weekends(axis).view("m8[ns]")


def on_the_clock(calendar: str, times: Array) -> Array:
    """Times on a calendar's working-day scale, in ns."""
    if is_exchange(calendar):
        return _by_sessions(calendar, times)
    times = np.array(times, np.int64)
    return times if calendar == "continuous" else _without_weekends(times)


class WorkingClock:
    """Reads stamps as working time, on a calendar that may change as more of the feed is seen."""

    def __init__(self, saved: list[Any] | None = None, stored_times: Array | None = None) -> None:
        """Without a `saved` clock, the `stored_times` are plain stamps."""
        latest = NO_TIME if stored_times is None else int(stored_times.max())
        self._calendar: str = saved[0] if saved else "continuous"
        self._latest: int = saved[1] if saved else latest

    def read(self, calendar: str, stamps: Array, remembered: Array) -> Array:
        """The working times of stamps. If the calendar is a new one, `remembered` times follow."""
        if calendar != self._calendar and self._latest != NO_TIME:
            latest = np.array([self._latest])
            shift = on_the_clock(calendar, latest) - on_the_clock(self._calendar, latest)
            remembered[remembered != NO_TIME] += shift
        self._calendar, self._latest = calendar, int(stamps[-1])
        return on_the_clock(calendar, stamps)

    def save(self) -> list[Any]:
        return [self._calendar, self._latest]


@entry_point
def _without_weekends(times: Array) -> Array:
    """It is 0 at 21:00 UTC, and so at that hour of every working day."""
    working = np.empty(len(times), np.int64)
    for i in range(len(times)):
        weeks, into = divmod(times[i] - _SUNDAY_EVENING, 7 * DAY)
        working[i] = weeks * 5 * DAY + min(into, _OPEN) + max(into - _OPEN, 0) // _WEEKEND_HOURS
    return working


def _by_sessions(exchange: str, times: Array) -> Array:
    hours = sessions(exchange)
    day = np.clip(np.searchsorted(hours.opens, times, "right") - 1, 0, len(hours.opens) - 2)
    opens, closes, reopens = hours.opens[day], hours.closes[day], hours.opens[day + 1]
    times = np.clip(times, opens, reopens)
    night_share = np.minimum((reopens - closes) / (reopens - opens), _NIGHT_SHARE)
    of_session = np.minimum((times - opens) / (closes - opens), 1)
    of_night = np.maximum(times - closes, 0) / np.maximum(reopens - closes, 1)
    into = of_session * (1 - night_share) + of_night * night_share
    return day * DAY + (into * DAY).astype(np.int64)
