"""The calendar that a feed has shown so far, for an instrument whose user has named none.

It is the vendor's, or else that of an exchange whose sessions the first days' ticks fill. Either
holds unless most ticks come outside it, as they do if the stamps are in another zone. Any other
market is continuous if its prices move on Saturdays, and keeps the week of foreign exchange if
they do not. It is undecided until a Saturday has come.
"""

import numpy as np

from pipeline.compiled import Array, Record, entry_point, kernel
from pipeline.market.activity import Activity
from pipeline.market.weekends import has_seen_saturday, is_saturday, rests
from pipeline.operators.sessions import is_exchange, sessions
from pipeline.storage import conform
from pipeline.ticks.records import FEED_CALENDARS
from pipeline.ticks.time_text import DAY, HOUR

_STATE = np.dtype(
    [
        ("first", "<i8"),  # the first stamp
        ("time", "<i8"),  # the latest,
        ("price", "<f8"),  # and its price
        ("hour", "<i8"),  # the latest in which the price moved
        ("hours", "<i8"),  # in which it has moved,
        ("saturday_hours", "<i8"),  # and those of them that lay in a Saturday
        ("nights", "<i8"),  # so far, while an exchange is sought
        ("known_since", "<i8"),
        ("inside", "<i8"),  # ticks since then in the sessions of that calendar,
        ("outside", "<i8"),  # and outside them
        ("known", "u1"),  # the vendor's or the exchange's, as a place in FEED_CALENDARS
        ("is_guess", "?"),  # no vendor has said so
        ("has_begun", "?"),
    ],
    align=True,
)

_UNDECIDED, _CONTINUOUS, _FX = (FEED_CALENDARS.index(name) for name in ("", "continuous", "fx"))

_NIGHT = 4 * HOUR  # at least
_TRIES = (1, 2, 4, 8, 16)  # the nights after which an exchange is sought
_MOST_BINS = 1100  # of activity; an exchange has fewer in those days


class FeedCalendar:
    """Learns from one instrument's ticks, and from nothing that comes after them."""

    def __init__(self, saved: list[Array] | None = None) -> None:
        self._states = conform(saved[0], _STATE) if saved else np.zeros(1, _STATE)
        self._activity = Activity(saved[1] if saved else None)

    @property
    def is_guess(self) -> bool:
        """Whether an exchange's calendar was learned. Its holidays may then be another's."""
        return bool(self._states["is_guess"][0])

    def learn(self, ticks: Array) -> None:
        """Replace the vendor's `calendar` in ACCEPTED ticks by the one that holds at each."""
        if not len(ticks):
            return
        state, is_inside = self._states[0], np.ones(len(ticks), np.bool_)
        if not state["known"] and state["nights"] < _TRIES[-1]:
            self._seek_exchange(ticks)
        known = FEED_CALENDARS[
            state["known"] or ticks["calendar"][(ticks["calendar"] > 0).argmax()]
        ]
        if known and is_exchange(known):
            _, distance = sessions(known).locate(ticks["time"])
            is_inside = distance == 0
        _learn(self._states, ticks, is_inside)

    def save(self) -> list[Array]:
        return [self._states, self._activity.save()]

    def _seek_exchange(self, ticks: Array) -> None:
        """If the days before one of these ticks fit an exchange, give that tick its code."""
        state = self._states[0]
        times = ticks["time"][~np.logical_or.accumulate(ticks["calendar"] > 0)]
        pauses = np.diff(times, prepend=state["time"] if state["has_begun"] else times[:1])
        start = 0
        for morning in np.flatnonzero(pauses >= _NIGHT)[: _TRIES[-1] - state["nights"]]:
            self._activity.add(times[start:morning])
            start, state["nights"] = morning, state["nights"] + 1
            is_due = state["nights"] in _TRIES and len(self._activity) <= _MOST_BINS
            exchange = self._activity.exchange() if is_due else None
            if exchange:
                ticks["calendar"][morning] = FEED_CALENDARS.index(exchange)
                state["is_guess"], state["nights"] = True, _TRIES[-1]
                break
        self._activity.add(times[start:])
        if state["nights"] == _TRIES[-1] or len(self._activity) > _MOST_BINS:
            self._activity, state["nights"] = Activity(), _TRIES[-1]


@entry_point
def _learn(states: Array, ticks: Array, is_inside: Array) -> None:
    state = states[0]
    for i in range(len(ticks)):
        tick, hour = ticks[i], ticks[i].time // HOUR
        if not state.has_begun or tick.is_fresh_start:
            state.has_begun, state.first, state.hour = True, tick.time, hour - 1
            state.hours = state.saturday_hours = 0
        if hour > state.hour and tick.price != state.price:
            state.hour, state.hours = hour, state.hours + 1
            state.saturday_hours += is_saturday(hour)
        state.time, state.price = tick.time, tick.price
        if not state.known:
            state.known, state.known_since = tick.calendar, tick.time
        if state.known:
            state.inside += is_inside[i]
            state.outside += not is_inside[i]
        tick.calendar = _calendar(state)


@kernel
def _calendar(state: Record) -> int:
    has_had_a_day = float(state.time) - float(state.known_since) > DAY
    if state.known and not (has_had_a_day and state.outside > state.inside):
        return state.known
    first, last = state.first // HOUR, state.time // HOUR
    if not has_seen_saturday(first, last):
        return _UNDECIDED
    return _FX if rests(state.saturday_hours, state.hours, first, last) else _CONTINUOUS
