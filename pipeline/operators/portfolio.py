"""A portfolio's value at risk at every tick of any of its instruments (section 3.3)."""

from collections.abc import Iterator, Sequence
from statistics import NormalDist

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.operators.covariance import (
    MEMBER,
    READING,
    fresh_moments,
    track_covariances,
    track_variance,
)
from pipeline.operators.scales import Scale
from pipeline.operators.working_days import WorkingClock
from pipeline.settings import Settings
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.accepted import Accepted, counted_prices
from pipeline.ticks.records import FEED_CALENDARS

_FORMAT = "olsen-covariance"
_SECONDS_A_DAY = 86_400


class Group:
    """The moving covariances of instruments, by sorted name.

    They share one clock: that of their calendar if all have the same. Otherwise weekends count if
    any of them trades then.
    """

    def __init__(
        self, settings: Settings, names: Sequence[str], saved: bytes | None = None
    ) -> None:
        self.names, self._range_days = names, settings.volatility.range_days
        self._scales = [Scale.of(settings, name) for name in names]
        self._labels = [[n, s.is_logarithmic] for n, s in zip(names, self._scales, strict=True)]
        self._codes = np.zeros(len(names), np.uint8)  # each member's latest `calendar`
        self.moments, self._clock = fresh_moments(len(names), self._range_days), WorkingClock()
        if saved:
            self._restore(saved)

    def covariances(self, ticks: Array) -> Array:
        """Take in ACCEPTED ticks. Gives each one's row of the matrix."""
        parts = [track_covariances(self.moments, *points) for points in self.points(ticks)]
        return np.concatenate([np.zeros((0, len(self.names))), *parts])

    def points(self, ticks: Array) -> Iterator[tuple[Array, Array, Array]]:
        """The working times, members and values of each run of ticks that has one clock."""
        x, prices = np.empty(len(ticks)), counted_prices(ticks)
        for scale in set(self._scales):
            own = np.array([each == scale for each in self._scales])[ticks["member"]]
            x[own] = scale.x(prices[own])
        starts = self._changes(ticks)
        for start, stop in zip(starts, [*starts[1:], len(ticks)], strict=False):
            run = ticks[start:stop]
            self._codes[run["member"][0]] = run["calendar"][0]
            if run["is_fresh_start"][0]:
                self.moments = fresh_moments(len(self.names), self._range_days)
            times = self._clock.read(self._calendar(), run["time"], self.moments.members["time"])
            yield times, run["member"].copy(), x[start:stop]

    def save(self) -> bytes:
        content = {
            "labels": self._labels,
            "members": self.moments.members,
            "products": self.moments.products,
            "codes": self._codes,
            "clock": self._clock.save(),
        }
        return pack(_FORMAT, content)

    def _changes(self, ticks: Array) -> list[int]:
        """The first tick, and those with which a member starts afresh or has another calendar."""
        order = np.argsort(ticks["member"], kind="stable")
        members, codes = ticks["member"][order], ticks["calendar"][order]
        is_first = np.diff(members, prepend=-1) != 0
        before = np.where(is_first, self._codes[members], np.roll(codes, 1))
        is_change = ticks["is_fresh_start"].copy()
        is_change[order] |= codes != before
        is_change[:1] = True
        return list(np.flatnonzero(is_change))

    def _calendar(self) -> str:
        """A member whose calendar is undecided has no say."""
        pairs = zip(self._scales, self._codes, strict=True)
        names = {scale.calendar or FEED_CALENDARS[code] for scale, code in pairs} - {""}
        if len(names) == 1:
            return names.pop()
        return "fx" if names and "continuous" not in names else "continuous"

    def _restore(self, saved: bytes) -> None:
        """Instruments that were in the group before keep their history. New ones build up."""
        stored = unpack(_FORMAT, saved)
        labels, products = stored["labels"], stored["products"]
        members = conform(stored["members"], MEMBER, default=self.moments.members[0, :1])
        now = [place for place, label in enumerate(self._labels) if label in labels]
        then = [labels.index(self._labels[place]) for place in now]
        self.moments.members[:, now] = members[:, then]
        # Both lists are in the order of names, so the lower triangle stays the lower.
        self.moments.products[np.ix_([0, 1], now, now)] = products[np.ix_([0, 1], then, then)]
        self._codes[now] = stored.get("codes", np.zeros(len(labels), np.uint8))[then]
        self._clock = WorkingClock(stored.get("clock"), members["time"])


class Portfolio(Group):
    """One of the settings' portfolios."""

    def __init__(self, settings: Settings, name: str, saved: bytes | None = None) -> None:
        self._name, self._own = name, settings.portfolios[name]
        self._warm_up_days = settings.volatility.warm_up_days
        super().__init__(settings, sorted(self._own.positions), saved)
        self._positions = np.array([self._own.positions[each] for each in self.names], float)

    def measure(self, ticks: Array) -> pl.DataFrame:
        """A row for each ACCEPTED tick, unless it only builds up."""
        parts = [track_variance(self.moments, *run, self._positions) for run in self.points(ticks)]
        is_live = ~ticks["is_build_up"]
        readings = np.concatenate([np.zeros(0, READING), *parts], dtype=READING).compress(is_live)
        volatility = np.sqrt(readings["variance"])
        is_silent = readings["staleness"] * _SECONDS_A_DAY > self._own.silent_seconds
        stalest = np.where(is_silent, readings["stalest"], len(self.names))
        columns = {
            "portfolio": pl.repeat(self._name, len(readings), dtype=pl.String, eager=True),
            "value_at_risk": NormalDist().inv_cdf(self._own.confidence) * volatility,
            "volatility": volatility,
            "late": readings["is_late"].copy(),
            "silent": pl.Series([*self.names, None]).gather(stalest),
            "warming_up": readings["age"] < self._warm_up_days,
        }
        return Accepted(self.names, ticks.compress(is_live)).beside(columns)
