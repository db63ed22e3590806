"""The returns of bars, and where each falls in the day and in the market's calendar."""

from typing import NamedTuple

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.operators.calendars import calendar, period_at
from pipeline.operators.scales import Scale
from pipeline.operators.sessions import is_exchange, local_times, sessions
from pipeline.settings import Settings
from pipeline.settings.bars import BarSettings
from pipeline.settings.durations import nanoseconds
from pipeline.ticks.accepted import calendar_runs, makes_bars
from pipeline.ticks.auctions import AUCTION_REACH
from pipeline.ticks.time_text import DAY, MINUTE

_LARGEST = 1e30  # beyond it and its inverse, powers of returns would overflow in a fit


class Returns(NamedTuple):
    """Columns with a row for each bar."""

    time: Array
    value: Array
    """From the close before, however long ago that was. NaN for the first bar."""

    span: Array
    """The bar lengths that it covers. 0 after a gap, which leaves it unjudged."""

    day: Array
    slot: Array
    """The time of day, in bars."""

    is_open: Array
    calendar: Array
    """The code of the one that held at the time."""

    def rows(self, which: Array | slice) -> "Returns":
        return Returns(*(column[which] for column in self))

    def then(self, later: "Returns") -> "Returns":
        return Returns(*map(np.concatenate, zip(self, later, strict=True)))


class Market:
    """What the settings say about one instrument's bars. A `learned` calendar holds for all."""

    def __init__(self, settings: Settings, instrument: str, learned: str | None = None) -> None:
        self.settings: BarSettings = settings.bars
        scale = Scale.of(settings, instrument)
        self.scale = scale._replace(calendar=scale.calendar or learned)
        self.length = nanoseconds(self.settings.length)
        self.slots = -(-DAY // self.length)
        self._holidays = settings.for_instrument(instrument).holidays

    def zone(self, code: int = 0) -> str:
        """The zone whose clock the days and the daily pattern follow."""
        name = self.scale.calendar_at(code)
        return self.settings.pattern_zone or (sessions(name).zone if is_exchange(name) else "UTC")

    def for_bars(self, ticks: Array) -> Array:
        """Those of the ACCEPTED ticks that bars are made of.

        On an exchange a bar of a day is a session, so its ticks are stamped with that one's date.
        """
        ticks = ticks.compress(makes_bars(ticks) & ~(ticks["is_outside"] & (self.length == DAY)))
        for rows, code in calendar_runs(ticks["calendar"]) if self.length == DAY else ():
            name, times = self.scale.calendar_at(code), ticks["time"][rows]
            if is_exchange(name):
                hours = sessions(name)
                near, distance = hours.locate(times)
                ticks["time"][rows] = np.where(distance <= AUCTION_REACH, hours.dates[near], times)
        return ticks

    def returns(self, bars: Array, before: Array) -> Returns:
        """The returns of bars. `before` holds the one that came before them, if one did."""
        return self.place(bars["time"], *self.changes(bars, before, self.length), bars["calendar"])

    def changes(self, bars: Array, before: Array, length: int) -> tuple[Array, Array]:
        """The values and spans of the returns of bars of any length."""
        x = self.scale.x(np.append(before["close"] if len(before) else np.nan, bars["close"]))
        times = np.append(before["time"] if len(before) else bars["time"][:1], bars["time"])
        values, spans = np.diff(x), np.diff(times // length)
        is_bridged = (spans > 0) & ((spans - 1.0) * length <= self.settings.gap_minutes * MINUTE)
        sizes = np.abs(values)
        is_workable = (sizes == 0) | ((sizes > 1 / _LARGEST) & (sizes < _LARGEST))
        return values, np.where(is_bridged & is_workable, spans, 0)

    def place(self, times: Array, values: Array, spans: Array, codes: Array) -> Returns:
        """Add the day, the time of day, and whether the market is open for any part of the bar."""
        local, is_open = np.empty(len(times), np.int64), np.empty(len(times), np.bool_)
        for rows, code in calendar_runs(codes):
            periods = calendar(self.scale.calendar_at(code), self._holidays)
            local[rows] = local_times(times[rows], self.zone(code))
            is_open[rows] = _meet_open_periods(periods, times[rows].copy(), self.length)
        days, clock = np.divmod(local, DAY)
        return Returns(times, values, spans, days, clock // self.length, is_open, codes)


@entry_point
def _meet_open_periods(periods: Array, starts: Array, length: int) -> Array:
    is_open = np.empty(len(starts), np.bool_)
    for i in range(len(starts)):
        period = periods[period_at(periods, starts[i])]
        is_open[i] = period.open > 0 or period.end - length < starts[i]
    return is_open
