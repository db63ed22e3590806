"""Each day's realised measures, for data frames and for `olsen daily`."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import cast

import numpy as np
import polars as pl

from pipeline.analytics.accepted import TickSource, frame_source
from pipeline.analytics.bar_input import BarInput
from pipeline.analytics.bars import with_choices
from pipeline.bars.false_prices import false_prices
from pipeline.bars.realized import measures
from pipeline.bars.returns import Market
from pipeline.compiled import Array
from pipeline.frames.inputs import Config, Frame, as_settings, like_input
from pipeline.operators.sessions import is_exchange, local_times, sessions
from pipeline.ticks.auctions import AUCTION_REACH
from pipeline.ticks.time_text import DAY, HOUR, MINUTE

_SCHEMA = {
    "date": pl.Int32,
    "instrument": pl.String,
    "realized_variance": pl.Float64,
    "returns": pl.Int64,
    "bipower_variation": pl.Float64,
    "realized_kernel": pl.Float64,
}

_EVENING = 7 * HOUR
_SUNDAY_EVENING = 4 * DAY - _EVENING  # the first in 1970

_POINT = np.dtype([("day", "i8"), ("time", "i8"), ("open", "f8"), ("close", "f8")])
"""A tick or a bar. Its time counts from its session's opening, if it has one."""


def realized_variance(
    frame: Frame,
    *,
    length: str | None = None,
    config: Config = None,
    instrument: str | None = None,
    time_format: str | None = None,
) -> Frame:
    """A row for each instrument and trading day, as `olsen daily` writes it.

    It has the realised variance and the bipower variation of the returns over `length`, and the
    realised kernel. Only accepted ticks count, and on an exchange only those of its regular hours.
    """
    settings = with_choices(as_settings(config), length, None)
    days = DailyMeasures(frame_source(frame, settings, instrument, time_format))
    return cast(Frame, like_input(days.table, frame))


class DailyMeasures:
    """Reads a source into a `table`. Only one instrument's day is in memory at a time."""

    def __init__(self, source: TickSource) -> None:
        self._settings, self._input = source.settings, BarInput(source)
        self.days_in_words: dict[str, str] = {}
        """For each instrument, what was taken for a day."""

        with contextlib.closing(self._input.recording) as recording:
            rows = [row for name in recording.tracks for row in self._rows(name)]
        self.remarks = list(recording.remarks())
        table = pl.DataFrame(rows, _SCHEMA, orient="row").fill_nan(None)
        self.table = table.cast({"date": pl.Date})

    def _rows(self, name: str) -> Iterator[tuple[object, ...]]:
        market = Market(self._settings, name)
        for day in _whole_days(self._points(name, market)):
            x, first = market.scale.x(day["close"]), market.scale.x(day["open"][:1])[0]
            yield int(day["day"][0]), name, *measures(day["time"], x, first, market.length)

    def _points(self, name: str, market: Market) -> Iterator[Array]:
        track, zone = self._input.recording.tracks[name], market.settings.pattern_zone
        calendar, day_start = track.calendar(), 0
        if is_exchange(calendar):
            self.days_in_words[name] = f"the regular hours of {calendar}"
        else:
            day_start = 0 if zone or market.scale.calendar else track.activity.day_start()
            hour, minute = divmod(day_start % DAY // MINUTE, 60)
            self.days_in_words[name] = f"all hours from {hour:02}:{minute:02} {zone or 'UTC'}"
        given = self._input.given_bars(name, market.length)
        false = given["seq"]
        if len(given):
            false = false[false_prices(self._input.pieces(given), past_only=False)["false_close"]]
        for ticks in track.with_hindsight(calendar, self._input.span(given)):
            is_used = ~ticks["is_outside"] & ~np.isin(ticks["seq"], false)
            pieces = self._input.pieces(ticks.compress(is_used))
            points, times = np.empty(len(pieces), _POINT), pieces["time"].copy()
            points["day"] = (local_times(times, zone or "UTC") - day_start) // DAY
            points["time"], points["open"], points["close"] = times, pieces["open"], pieces["close"]
            if is_exchange(calendar):
                _place_in_sessions(points, calendar)
            elif calendar == "fx" and not (zone or day_start):
                points["day"] += (times - _SUNDAY_EVENING) % (7 * DAY) < _EVENING  # part of Monday
            yield points


def _place_in_sessions(points: Array, exchange: str) -> None:
    """The moment of the close counts in the session's last interval."""
    hours = sessions(exchange)
    nearest, distance = hours.locate(points["time"])
    rows = np.flatnonzero(distance <= AUCTION_REACH)
    near = nearest[rows]
    opens, last_moments = hours.opens[near], hours.closes[near] - 1
    points["day"][rows] = hours.dates[near] // DAY
    points["time"][rows] = np.clip(points["time"][rows], opens, last_moments) - opens


def _whole_days(chunks: Iterable[Array]) -> Iterator[Array]:
    parts = (
        part
        for chunk in filter(len, chunks)
        for part in np.split(chunk, np.flatnonzero(np.diff(chunk["day"])) + 1)
    )
    for _, of_one_day in itertools.groupby(parts, lambda part: part["day"][0]):
        yield np.concatenate(list(of_one_day))
