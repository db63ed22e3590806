"""The volatility of any number of instruments, for files and for the pipeline alike.

It is measured from every tick, and also as RiskMetrics usually is: on one price a working day
(eq. 18).
"""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from pipeline.compiled import Array, entry_point
from pipeline.operators.covariance import MEMBER, Moments, fresh_moments, track_variance
from pipeline.operators.ema import Interpolation, interpolated_decay, iterate
from pipeline.operators.scales import Scale
from pipeline.operators.sessions import is_exchange, sessions
from pipeline.operators.working_days import WorkingClock, on_the_clock
from pipeline.settings import Settings
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.accepted import Accepted, calendar_runs, counted_prices
from pipeline.ticks.auctions import AUCTION_REACH
from pipeline.ticks.time_text import DAY, HOUR

_FORMAT = "olsen-volatility"
_ALONE = np.ones(1)

DAILY = np.dtype(
    [
        ("time", "<i8"),  # of the last tick
        ("x", "<f8"),  # its value, NaN before the first
        ("sample", "<f8"),  # the value at the last sampling hour, NaN before the first
        ("total", "<f8"),  # the EMA of squared returns,
        ("weight", "<f8"),  # and of 1, which frees it of its start
    ]
)

_A_MONDAY = 4 * DAY
_USUAL_HOUR = 17.0


class Meter:
    """One instrument's volatility by both methods."""

    def __init__(self, settings: Settings, name: str, saved: bytes | None = None) -> None:
        self._settings, self._scale = settings.volatility, Scale.of(settings, name)
        self._moments, self._daily = self._fresh()
        self._clock = WorkingClock()
        stored = unpack(_FORMAT, saved) if saved else None
        if stored and stored["is_logarithmic"] == self._scale.is_logarithmic:
            members = self._moments.members
            members[:] = conform(stored["members"], MEMBER, default=members[0, :1])
            self._moments.products[:] = stored["products"]
            self._daily = conform(stored["daily"], DAILY, default=self._daily)
            self._clock = WorkingClock(stored.get("clock"), members["time"])

    def measure(self, ticks: Array) -> Array:
        """A row for each ACCEPTED tick: both volatilities, and the working days so far."""
        figures = np.empty((len(ticks), 3))
        for rows, code in calendar_runs(ticks["calendar"], ticks["is_fresh_start"]):
            run, calendar = ticks[rows], self._scale.calendar_at(code)
            if run["is_fresh_start"][0]:
                self._moments, self._daily = self._fresh()
            x, stamps = self._scale.x(counted_prices(run)), run["time"].copy()
            times = self._clock.read(calendar, stamps, self._moments.members["time"])
            readings = track_variance(self._moments, times, np.zeros_like(times), x, _ALONE)
            days = self._days(calendar, np.append(self._daily["time"], stamps))
            range_days = float(self._settings.range_days)
            daily = daily_volatility(self._daily, stamps, days, x, range_days)
            figures[rows] = np.column_stack([np.sqrt(readings["variance"]), daily, readings["age"]])
        return figures

    def save(self) -> bytes:
        content = {
            "is_logarithmic": self._scale.is_logarithmic,
            "members": self._moments.members,
            "products": self._moments.products,
            "daily": self._daily,
            "clock": self._clock.save(),
        }
        return pack(_FORMAT, content)

    def _fresh(self) -> tuple[Moments, Array]:
        """Both methods' states before any tick."""
        daily = np.array([(0, np.nan, np.nan, 0, 0)], DAILY)
        return fresh_moments(1, self._settings.range_days), daily

    def _days(self, calendar: str, stamps: Array) -> Array:
        """The number of each stamp's day, which ends when the daily method takes its price."""
        hour = self._settings.daily_hour
        if hour is None and is_exchange(calendar):
            return np.searchsorted(sessions(calendar).opens - AUCTION_REACH, stamps, "right")
        week = "continuous" if calendar == "continuous" else "fx"
        sampled_at = _A_MONDAY + int((_USUAL_HOUR if hour is None else hour) * HOUR)
        return (on_the_clock(week, stamps) - on_the_clock(week, np.array([sampled_at]))) // DAY


class Meters:
    """A meter for each instrument that comes."""

    def __init__(self, settings: Settings, saved: Mapping[str, bytes] = {}) -> None:
        self._settings, self._saved = settings, saved
        self._meters: dict[str, Meter] = {}
        self._changed: set[str] = set()

    def measure(self, accepted: Accepted) -> pl.DataFrame:
        """A row for each tick that does not only build up, in their order."""
        names, ticks = accepted
        figures = np.empty((len(ticks), 3))
        for name, rows in accepted.rows_by_instrument():
            if name not in self._meters:
                self._meters[name] = Meter(self._settings, name, self._saved.get(_key(name)))
            self._changed.add(name)
            figures[rows] = self._meters[name].measure(ticks.take(rows))
        is_live = ~ticks["is_build_up"]
        ticks, (volatility, daily, age) = ticks.compress(is_live), figures[is_live].T.copy()
        columns = {
            "price": ticks["price"].copy(),
            "volatility": volatility,
            "daily_volatility": daily,
            "warming_up": age < self._settings.volatility.warm_up_days,
        }
        return Accepted(names, ticks).beside(columns)

    def save(self) -> dict[str, bytes]:
        """The state of each instrument that has had a tick since the last call."""
        changed, self._changed = self._changed, set()
        return {_key(name): self._meters[name].save() for name in changed}


def _key(name: str) -> str:
    """An instrument's key in a table, which keeps those that begin with one NUL for other uses."""
    return "\0" + name if name.startswith("\0") else name


@entry_point
def daily_volatility(
    states: Array, times: Array, days: Array, values: Array, range_days: float
) -> Array:
    """At each tick, the volatility as of the last day's end; NaN until two days have ended.

    `days` has that of the last tick so far, and then that of each tick.
    """
    state, results, yesterday = states[0], np.empty(len(times)), days[0]
    mu, nu = interpolated_decay(1 / range_days, Interpolation.DISCRETE)
    for i in range(len(times)):
        if math.isfinite(values[i]):
            for _ in range(days[i + 1] - yesterday if math.isfinite(state.x) else 0):
                if math.isfinite(state.sample):
                    square = (state.x - state.sample) ** 2
                    state.total = iterate(state.total, square, square, mu, nu)
                    state.weight = iterate(state.weight, 1.0, 1.0, mu, nu)
                state.sample = state.x
            if days[i + 1] >= yesterday or not math.isfinite(state.x):  # a late tick ends no day
                state.time, state.x, yesterday = times[i], values[i], days[i + 1]
        results[i] = math.sqrt(state.total / state.weight)
    return results
