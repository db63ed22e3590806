"""An exchange's trading sessions: their dates, and when each opens and closes."""

import functools
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.ticks.time_text import DAY
from pipeline.ticks.times import as_datetimes, as_times

# Fixed, so that a calendar does not depend on today's date.
_YEARS_WITH_HOLIDAYS = ("2000-01-01", "2045-01-01")
_ALL_YEARS = ("1900-01-01", "2100-01-01")
_USUAL_SESSIONS = 60  # at each end of the published ones, which show the usual week
_EDGES = ("open", "break_start", "break_end", "close")


class Sessions(NamedTuple):
    """Arrays of times in ns, with an element for each session."""

    zone: str
    dates: Array
    """Midnight UTC of the session's date in the exchange's own zone."""

    opens: Array
    break_starts: Array
    """A session without a break has both of its ends at the close."""

    break_ends: Array
    closes: Array
    known_until: int
    """The last date whose holidays are known."""

    def nearest(self, times: Array) -> Array:
        """The index of the session that holds each time, or else is nearest to it."""
        latest = np.maximum(np.searchsorted(self.opens, times, "right") - 1, 0)
        following = np.minimum(latest + 1, len(self.opens) - 1)
        to_next = self.opens[following].astype(float) - times
        return np.where(to_next < times - self.closes[latest].astype(float), following, latest)

    def has_date(self, dates: Array) -> Array:
        """Whether there is a session on each date, given as its midnight UTC."""
        return self.dates.searchsorted(dates, "left") < self.dates.searchsorted(dates, "right")

    def locate(self, times: Array) -> tuple[Array, Array]:
        """Each time's `nearest` session, and how many ns it lies before it or after it."""
        near = self.nearest(times)
        clipped = np.clip(times, self.opens[near], self.closes[near])
        return near, np.abs(times.astype(float) - clipped)


def is_exchange(calendar: str) -> bool:
    """Whether a calendar has sessions, and does not run round the clock."""
    return calendar not in ("fx", "continuous")


@functools.cache
def sessions(exchange: str) -> Sessions:
    """The sessions that `exchange_calendars` has, and before and after those the usual week's.

    >>> day = sessions("XNYS").nearest(np.array(["2060-07-07T12:00"], "M8[ns]").astype(int))
    >>> str(sessions("XNYS").opens[day].astype("M8[ns]").astype("M8[m]")[0])
    '2060-07-07T13:30'
    """
    zone, published = _published(exchange)
    first, last = (np.datetime64(int(published[row, 0]), "ns").astype("M8[D]") for row in (0, -1))
    earlier = np.arange(_ALL_YEARS[0], first, dtype="M8[D]")
    later = np.arange(last + 1, _ALL_YEARS[1], dtype="M8[D]")
    table = np.concatenate(
        [
            _usual_week(published[:_USUAL_SESSIONS], earlier, zone),
            published,
            _usual_week(published[-_USUAL_SESSIONS:], later, zone),
        ]
    )
    dates, opens, break_starts, break_ends, closes = table.T.copy()
    return Sessions(zone, dates, opens, break_starts, break_ends, closes, int(published[-1, 0]))


def local_times(times: Array, zone: str) -> Array:
    """What a zone's clocks show at these times, in ns."""
    if zone == "UTC":
        return times
    return as_times(as_datetimes(times).dt.convert_time_zone(zone).dt.replace_time_zone(None))


def _published(exchange: str) -> tuple[str, Array]:
    """The zone, and for each session a row of its date and its four edges."""
    import exchange_calendars  # it imports pandas, which takes half a second

    if exchange not in exchange_calendars.get_calendar_names():
        raise InputError(
            f'calendar is "{exchange}"; give "fx", "continuous" or an exchange\'s code, such as '
            '"XNYS", "XLON" or "CMES"'
        )
    rules: Any = type(exchange_calendars.get_calendar(exchange))
    start = max(_YEARS_WITH_HOLIDAYS[0], str(rules.bound_min() or "0"))[:10]
    end = min(_YEARS_WITH_HOLIDAYS[1], str(rules.bound_max() or "9"))[:10]
    calendar = rules(start=start, end=end)
    hours = calendar.schedule
    columns = [hours.index, *(hours[edge].fillna(hours["close"]) for edge in _EDGES)]
    rows = np.column_stack([column.to_numpy("M8[ns]") for column in columns])
    return str(calendar.tz), rows.astype(np.int64)


def _usual_week(examples: Array, days: Array, zone: str) -> Array:
    """Rows for those `days` whose weekday the examples usually trade on, at its usual hours."""
    clock = local_times(examples[:, 1:].ravel(), zone).reshape(-1, len(_EDGES)) - examples[:, :1]
    weekdays, dates = examples[:, 0] // DAY % 7, days.astype("M8[ns]").astype(np.int64)
    counts = np.bincount(weekdays, minlength=7)
    usual_clock = np.zeros((7, len(_EDGES)), np.int64)
    for weekday in np.flatnonzero(counts):
        usual_clock[weekday] = np.quantile(clock[weekdays == weekday], 0.5, 0, method="lower")
    dates = dates[counts[dates // DAY % 7] > counts.max() / 2]
    local = pl.Series((dates[:, None] + usual_clock[dates // DAY % 7]).ravel(), dtype=pl.Int64)
    zoned = local.cast(pl.Datetime("ns")).dt.replace_time_zone(
        zone, ambiguous="earliest", non_existent="null"
    )
    edges = zoned.to_physical().forward_fill().to_numpy().reshape(-1, len(_EDGES))
    return np.column_stack([dates, edges])
