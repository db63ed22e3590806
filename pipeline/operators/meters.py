"""The volatility of any number of instruments, for files and for the pipeline alike.

It is measured from every tick, and also as RiskMetrics usually is: on one price a working day
(eq. 18).
"""

import math
from collections.abc import Mapping

import numpy as np
import polars as pl

from pipeline.compiled import Array, entry_point
from pipeline.operators.covariance import MEMBER, fresh_moments, track_variance
from pipeline.operators.ema import Interpolation, interpolated_decay, iterate
from pipeline.operators.scales import Scale
from pipeline.operators.working_days import on_the_clock
from pipeline.settings import Settings
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.accepted import Accepted
from pipeline.ticks.time_text import DAY, HOUR

_FORMAT = "olsen-volatility"
_ALONE = np.ones(1)
_FIGURES = ("price", "volatility", "daily_volatility")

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


class Meter:
    """One instrument's volatility by both methods."""

    def __init__(self, settings: Settings, name: str, saved: bytes | None = None) -> None:
        self._settings, self._scale = settings.volatility, Scale.of(settings, name)
        self._moments = fresh_moments(1, self._settings.range_days, self._scale.has_weekends)
        self._daily = fresh_daily()
        stored = unpack(_FORMAT, saved) if saved else None
        if stored and stored["is_logarithmic"] == self._scale.is_logarithmic:
            members = self._moments.members
            members[:] = conform(stored["members"], MEMBER, default=members[0, :1])
            self._moments.products[:] = stored["products"]
            self._daily = conform(stored["daily"], DAILY, default=self._daily)

    def measure(self, ticks: Array) -> tuple[Array, Array, Array, Array]:
        """At each ACCEPTED tick: the price, both volatilities, and whether it is warming up."""
        settings, times, prices = self._settings, ticks["time"].copy(), self._scale.prices(ticks)
        x = self._scale.x(prices)
        readings = track_variance(self._moments, times, np.zeros_like(times), x, _ALONE)
        sampling = float(settings.range_days), float(settings.daily_hour), self._scale.has_weekends
        daily = daily_volatility(self._daily, times, x, *sampling)
        return prices, np.sqrt(readings["variance"]), daily, readings["age"] < settings.warm_up_days

    def save(self) -> bytes:
        content = {
            "is_logarithmic": self._scale.is_logarithmic,
            "members": self._moments.members,
            "products": self._moments.products,
            "daily": self._daily,
        }
        return pack(_FORMAT, content)


class Meters:
    """A meter for each instrument that comes."""

    def __init__(self, settings: Settings, saved: Mapping[str, bytes] = {}) -> None:
        self._settings, self._saved = settings, saved
        self._meters: dict[str, Meter] = {}
        self._changed: set[str] = set()

    def measure(self, accepted: Accepted) -> pl.DataFrame:
        """A row for each tick, in their order."""
        count = len(accepted.ticks)
        columns = {name: np.empty(count) for name in _FIGURES}
        columns["warming_up"] = np.empty(count, bool)
        for name, rows in accepted.rows_by_instrument():
            if name not in self._meters:
                self._meters[name] = Meter(self._settings, name, self._saved.get(name))
            self._changed.add(name)
            measured = self._meters[name].measure(accepted.ticks[rows])
            for column, values in zip(columns.values(), measured, strict=True):
                column[rows] = values
        return accepted.beside(columns)

    def save(self) -> dict[str, bytes]:
        """The state of each instrument that has had a tick since the last call."""
        changed, self._changed = self._changed, set()
        return {name: self._meters[name].save() for name in changed}


def fresh_daily() -> Array:
    """The state before any tick."""
    return np.array([(0, np.nan, np.nan, 0, 0)], DAILY)


@entry_point
def daily_volatility(
    states: Array, times: Array, values: Array, range_days: float, hour: float, has_weekends: bool
) -> Array:
    """At each tick, the volatility as of the last sampling `hour`; NaN until two have passed."""
    state, results = states[0], np.empty(len(times))
    offset = on_the_clock(_A_MONDAY + int(hour * HOUR), has_weekends)
    mu, nu = interpolated_decay(1 / range_days, Interpolation.DISCRETE)
    day = (on_the_clock(state.time, has_weekends) - offset) // DAY
    for i in range(len(times)):
        yesterday, day = day, (on_the_clock(times[i], has_weekends) - offset) // DAY
        for _ in range(day - yesterday if math.isfinite(state.x) else 0):
            if math.isfinite(state.sample):
                square = (state.x - state.sample) ** 2
                state.total = iterate(state.total, square, square, mu, nu)
                state.weight = iterate(state.weight, 1.0, 1.0, mu, nu)
            state.sample = state.x
        state.time, state.x = times[i], values[i]
        results[i] = math.sqrt(state.total / state.weight)
    return results
