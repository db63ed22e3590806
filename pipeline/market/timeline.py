"""Which stamps are believed, so that a wild one cannot move an instrument's time.

The real-time filter must answer at once, so it accepts the first tick after any pause, and it
follows a run of old ticks. Here such ticks can wait. A run that lies far ahead of the time so far,
or far behind it, is held until it is long enough to be believed. If a tick of the present comes
first, the run is dropped.
"""

import numpy as np

from pipeline.compiled import Array, Record, entry_point, kernel
from pipeline.storage import conform
from pipeline.ticks.accepted import ACCEPTED, LONGEST_DELAY, joined
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import DAY, HOUR, MINUTE

_STATE = np.dtype(
    [
        ("reached", "<i8"),  # the latest stamp that was believed
        ("first", "<i8"),
        ("ticks", "<i8"),
        ("interval", "<f8"),  # the usual ns between ticks
        ("gap_start", "<i8"),  # of the pause that is longest for its age; NO_TIME before all ticks
        ("gap_length", "<f8"),
        ("since_gap", "<i8"),  # ticks
    ],
    align=True,
)

_AHEAD, _NEAR, _BEHIND = 1, 0, -1

_LEAP = 100.0  # usual intervals
_PACE_TICKS, _INTERVAL_TICKS = 8, 100  # the usual interval needs so many, and has this range
_LONGEST_CLOSURE = 5.0 * DAY  # of a market, over a weekend with holidays
_WITNESSES, _WITNESS_TIME = 8, 1.0 * MINUTE  # either confirms a leap over a closure,
_MANY_WITNESSES, _LONG_WITNESS_TIME = 256, 1.0 * HOUR  # and either of these a longer one
_MOST_STRAGGLERS = 10_000  # in a row, after which the feed has gone back in time for good
_ABSURD_LEAP = 180.0 * DAY
_BEFORE_ALL_TICKS = 365.0 * DAY  # what that gap counts for


class Timeline:
    """One instrument's ACCEPTED ticks go in, and those with a believed stamp come out.

    With `keeps_old`, ticks that lie far behind come out at once, for a caller that sorts them.
    """

    def __init__(self, saved: list[Array] | None = None, *, keeps_old: bool = False) -> None:
        self._states, self.held = np.zeros(1, _STATE), np.zeros(0, ACCEPTED)
        self._keeps_old = keeps_old
        if saved:
            self._states, self.held = conform(saved[0], _STATE), conform(saved[1], ACCEPTED)

    def add(self, ticks: Array, now: int = NO_TIME) -> tuple[Array, Array]:
        """The believed ticks, and their places among `ticks`. Those that were held count from -1.

        A tick that is stamped about `now`, the present time, needs no other witness.
        """
        earlier = len(self.held)
        if earlier:
            ticks = joined([self.held, ticks])
        is_believed = np.zeros(len(ticks), np.bool_)
        first_held = _follow(self._states, ticks, now, self._keeps_old, is_believed)
        self.held = ticks[first_held:].copy()
        places = np.flatnonzero(is_believed)
        return ticks if len(places) == len(ticks) else ticks.take(places), places - earlier

    def release(self, now: int | None = None) -> Array:
        """The held ticks that are believed if no witness comes, as at the end of the input.

        Those are a run ahead, unless it lies in the future or leaps further than all time so far.
        """
        state, held = self._states[0], self.held
        if not len(held) or (now is not None and held["time"][0] > now + DAY):
            return held[:0]
        leap = float(held["time"][0]) - float(state["reached"])
        longest = max(_ABSURD_LEAP, float(state["reached"]) - float(state["first"]))
        if leap < 0 or (leap > longest and state["ticks"] >= _PACE_TICKS):
            return held[:0]
        self.held = held[:0]
        believed, _ = self.add(held, int(held["time"][0]))
        return joined([believed, self.release(now)])

    def save(self) -> list[Array]:
        return [self._states, self.held]


@entry_point
def _follow(states: Array, ticks: Array, now: int, keeps_old: bool, is_believed: Array) -> int:
    """Mark the believed ticks. Returns where the run begins that is still held."""
    state, start = states[0], -1
    for i in range(len(ticks)):
        time = ticks[i].time
        if _side(state, time) == _BEHIND and (keeps_old or ticks[i].is_build_up):
            is_believed[i] = keeps_old
            for k in range(start if start >= 0 and keeps_old else i, i):
                is_believed[k] = True  # the order is in doubt, and not their stamps
            start = -1
            continue
        if start >= 0 and not _goes_on(state, ticks[start].time, ticks[i - 1].time, time):
            start = -1
        if start >= 0 and _is_confirmed(state, ticks[start].time, time, i - start):
            if ticks[start].time < state.reached:
                ticks[start].is_fresh_start = _set_back(state, ticks[start].time)
            for k in range(start, i):
                _believe(state, ticks[k].time)
                is_believed[k] = True
            start = -1
        side = _side(state, time)
        if side == _NEAR or (side == _AHEAD and abs(float(time) - float(now)) <= LONGEST_DELAY):
            _believe(state, time)
            is_believed[i], start = True, -1
        elif start < 0:
            start = i
    return len(ticks) if start < 0 else start


@kernel
def _side(state: Record, time: int) -> int:
    pause = float(time) - float(state.reached)
    if state.ticks == 0:
        return _NEAR
    if pause < -LONGEST_DELAY:
        return _BEHIND
    usual = LONGEST_DELAY if state.ticks >= _PACE_TICKS else _LONGEST_CLOSURE
    return _AHEAD if pause > max(usual, _LEAP * state.interval) else _NEAR


@kernel
def _goes_on(state: Record, first: int, last: int, time: int) -> bool:
    """Whether a tick follows in order on a run that has these first and last stamps."""
    is_in_order = float(time) - float(last) >= -LONGEST_DELAY
    return is_in_order and _side(state, time) == _side(state, first)


@kernel
def _is_confirmed(state: Record, first: int, time: int, followers: int) -> bool:
    """Whether a run is to be believed, now that so many ticks have followed its first."""
    leap, span = float(first) - float(state.reached), float(time) - float(first)
    if leap > _LONGEST_CLOSURE:
        return followers >= _MANY_WITNESSES or span >= _LONG_WITNESS_TIME
    if leap > 0:
        return followers >= _WITNESSES or span >= _WITNESS_TIME
    if _is_in_gap(state, first) and state.since_gap <= _MANY_WITNESSES:
        return followers >= state.since_gap  # it outnumbers the ticks that are dated after it
    return followers >= _MOST_STRAGGLERS or span >= _LONGEST_CLOSURE


@kernel
def _is_in_gap(state: Record, time: int) -> bool:
    return float(time) - float(state.gap_start) >= -LONGEST_DELAY


@kernel
def _set_back(state: Record, time: int) -> bool:
    """Go back to `time`. Returns whether the misdated ticks have spoilt what was measured."""
    is_harmless = state.since_gap == 1 or float(state.reached) - float(time) <= _LONGEST_CLOSURE
    is_harmless &= state.gap_start != NO_TIME and _is_in_gap(state, time)
    if is_harmless:
        state.reached, state.gap_length = time, 0.0
    else:
        state.ticks = 0
    return not is_harmless


@kernel
def _believe(state: Record, time: int) -> None:
    if state.ticks == 0:
        state.reached = state.first = time
        state.gap_start, state.gap_length, state.since_gap = NO_TIME, _BEFORE_ALL_TICKS, 0
        state.interval = 0.0
    else:
        pause = max(float(time) - float(state.reached), 0.0)
        if pause > LONGEST_DELAY and pause * float(state.since_gap) ** 2 > state.gap_length:
            state.gap_start, state.gap_length, state.since_gap = state.reached, pause, 0
        if state.ticks >= _PACE_TICKS:  # a night must not make the next leap look usual
            pause = min(pause, max(LONGEST_DELAY, _LEAP * state.interval))
        state.interval += (pause - state.interval) / min(state.ticks, _INTERVAL_TICKS)
        state.reached = max(state.reached, time)
    state.ticks += 1
    state.since_gap += 1
