"""Which stamps are believed, so that a wild one cannot move an instrument's time.

The real-time filter must answer at once, so it accepts the first tick after any pause, and it
follows a run of old ticks. Here such ticks can wait. A run that lies far ahead of the time so far,
or far behind it, is held until it is long enough to be believed. If a tick of the present comes
first, the run is dropped.

A run that was believed may still prove wrong. So one gap in time is remembered: the longest, unless
it is so old that the ticks after it are beyond doubt. Ticks that fall back into it need only
outnumber those that came after it.
"""

import numpy as np

from pipeline.compiled import Array, Record, entry_point, kernel
from pipeline.storage import conform
from pipeline.ticks.accepted import ACCEPTED, joined
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_order import LONGEST_DELAY
from pipeline.ticks.time_text import DAY, HOUR

_STATE = np.dtype(
    [
        ("reached", "<i8"),  # the latest stamp that was believed
        ("first", "<i8"),
        ("ticks", "<i8"),
        ("interval", "<f8"),  # the usual ns between ticks
        ("gap_start", "<i8"),  # of the remembered gap; NO_TIME for the time before all ticks
        ("gap_length", "<f8"),
        ("since_gap", "<i8"),  # ticks
        ("is_live", "?"),  # the build-up is over
    ],
    align=True,
)

_AHEAD, _NEAR, _BEHIND = 1, 0, -1

_YEAR = 365.25 * DAY
_LEAP, _UNHEARD_OF = 100.0, 10_000.0  # usual intervals
_PACE_TICKS, _INTERVAL_TICKS = 8, 100  # the usual interval needs so many, and has this range
_LONGEST_CLOSURE = 5.0 * DAY  # of a market, over a weekend with holidays
_ABSURD_LEAP = _YEAR / 2
_WITNESSES, _WITNESS_TIME = 256, 1.0 * HOUR  # either confirms a leap ahead,
_MANY_WITNESSES, _LONG_WITNESS_TIME = 10_000, 5.0 * DAY  # and either of these anything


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
        """The believed ticks, and their places among `ticks`, which are negative for held ones.

        If the present time is known, a tick that is stamped about `now` needs no other witness,
        and a leap into the future needs many.
        """
        earlier = len(self.held)
        if earlier:
            ticks = joined([self.held, ticks])
        is_believed = np.zeros(len(ticks), np.bool_)
        first_held = _follow(self._states, ticks, now, self._keeps_old, is_believed)
        self.held = ticks[first_held:].copy()
        places = np.flatnonzero(is_believed)
        return ticks if len(places) == len(ticks) else ticks.take(places), places - earlier

    def release(self, now: int = NO_TIME) -> Array:
        """The held ticks that are believed if no more come, as at the end of the input."""
        held = self.held
        if not len(held) or not _may_stand_alone(self._states[0], held["time"], now):
            return held[:0]
        self.held = held[:0]
        believed, _ = self.add(held, int(held["time"][0]))
        return joined([believed, self.release(now)])

    def save(self) -> list[Array]:
        return [self._states, self.held]


def _may_stand_alone(state: Record, times: Array, now: int) -> bool:
    """A run ahead may, unless it lies in the future, or is one tick after an unheard-of leap."""
    if state["ticks"] == 0:
        return now == NO_TIME  # in a live feed, a first stamp that is in doubt can wait
    reached = float(state["reached"])
    leap, history = float(times[0]) - reached, reached - float(state["first"])
    if leap < 0 or _leaps_into_future(reached, times[0], now):
        return False
    if len(times) > 1 or state["ticks"] < _PACE_TICKS or leap <= max(history, _LONGEST_CLOSURE):
        return True
    return bool(leap <= min(_ABSURD_LEAP, _UNHEARD_OF * state["interval"]))


@entry_point
def _follow(states: Array, ticks: Array, now: int, keeps_old: bool, is_believed: Array) -> int:
    """Mark the believed ticks. Returns where the run begins that is still held."""
    state, start, last = states[0], -1, -1
    for i in range(len(ticks)):
        time = ticks[i].time
        if _is_ignored(state, ticks[i]):
            continue
        if keeps_old and _side(state, time) == _BEHIND:
            if start >= 0 and float(ticks[start].time) - float(time) <= _ABSURD_LEAP:
                _believe_run(state, ticks[start:i], is_believed[start:i])
            is_believed[i], start = True, -1
            continue
        if start >= 0 and not _goes_on(state, ticks[start].time, ticks[last].time, time):
            start = -1
        if start >= 0 and _is_confirmed(state, ticks[start].time, time, i - start, now):
            _believe_run(state, ticks[start:i], is_believed[start:i])
            start = -1
        side, last = _side(state, time), i
        if state.ticks == 0 and now != NO_TIME and time > now + DAY:
            side = _AHEAD
        is_present = side == _AHEAD and abs(float(time) - float(now)) <= LONGEST_DELAY
        if is_present and start >= 0 and state.ticks > 0:
            _believe_run(state, ticks[start:i], is_believed[start:i])
        if is_present or (side == _NEAR and start < 0):
            _believe(state, ticks[i])
            is_believed[i], start = True, -1
        elif start < 0:
            start = i
    return len(ticks) if start < 0 else start


@kernel
def _side(state: Record, time: int) -> int:
    if state.ticks == 0:
        return _AHEAD if _is_no_date(time) else _NEAR
    pause = float(time) - float(state.reached)
    if pause < -LONGEST_DELAY:
        return _BEHIND
    usual = LONGEST_DELAY if state.ticks >= _PACE_TICKS else _LONGEST_CLOSURE
    return _AHEAD if pause > max(usual, _LEAP * state.interval) else _NEAR


@kernel
def _is_no_date(time: int) -> bool:
    """Whether a stamp looks like a zero, a wrong unit or an overflow."""
    return 0 <= time < _YEAR / 12 or not -70 * _YEAR < time < 130 * _YEAR


@kernel
def _is_ignored(state: Record, tick: Record) -> bool:
    """Such a tick is neither believed, nor a witness for or against any other."""
    if state.ticks == 0:
        return False
    if tick.is_build_up and tick.time < state.reached:
        return state.is_live or _side(state, tick.time) == _BEHIND
    is_far = _side(state, tick.time) != _NEAR
    return is_far and _is_no_date(tick.time) and not _is_no_date(state.reached)


@kernel
def _goes_on(state: Record, first: int, last: int, time: int) -> bool:
    """Whether a tick follows in order on a run that has these first and last stamps."""
    step = float(time) - float(last)
    if state.ticks == 0:
        return abs(step) <= _ABSURD_LEAP
    has_caught_up = first < state.reached and _side(state, time) != _BEHIND
    return step >= -LONGEST_DELAY and not has_caught_up


@kernel
def _leaps_into_future(reached: float, time: int, now: int) -> bool:
    return now != NO_TIME and reached <= now + LONGEST_DELAY < time


@kernel
def _is_confirmed(state: Record, first: int, time: int, followers: int, now: int) -> bool:
    """Whether a run is to be believed, now that so many ticks have followed its first."""
    leap, span = float(first) - float(state.reached), float(time) - float(first)
    if state.ticks == 0 or followers >= _MANY_WITNESSES:
        return True
    if _leaps_into_future(float(state.reached), first, now):
        return False
    if 0 < leap <= _ABSURD_LEAP:
        return followers >= _WITNESSES or span >= _WITNESS_TIME
    is_young = state.gap_start != NO_TIME or state.since_gap <= _WITNESSES
    if leap < 0 and is_young and _is_in_gap(state, first):
        return followers >= state.since_gap
    return span >= _LONG_WITNESS_TIME


@kernel
def _is_in_gap(state: Record, time: int) -> bool:
    return float(time) - float(state.gap_start) >= -LONGEST_DELAY


@kernel
def _believe_run(state: Record, run: Array, is_believed: Array) -> None:
    """Move time to a run. It starts afresh if misdated ticks have spoilt what was measured."""
    first = run[0]
    leap = float(first.time) - float(state.reached)
    if state.ticks > 0 and leap > 0:
        first.is_fresh_start = leap > _ABSURD_LEAP and state.ticks < _PACE_TICKS
    elif state.ticks > 0:
        was_brief = state.since_gap == 1 or -leap <= _LONGEST_CLOSURE
        if was_brief and state.gap_start != NO_TIME and _is_in_gap(state, first.time):
            state.reached, state.gap_length = first.time, 0.0
        else:
            state.ticks, first.is_fresh_start = 0, True
    for k in range(len(run)):
        if not _is_ignored(state, run[k]):
            _believe(state, run[k])
            is_believed[k] = True


@kernel
def _believe(state: Record, tick: Record) -> None:
    if state.ticks == 0:
        state.reached = state.first = tick.time
        state.gap_start, state.gap_length, state.since_gap = NO_TIME, _YEAR, 0
        state.interval = 0.0
    else:
        pause = max(float(tick.time) - float(state.reached), 0.0)
        # The remembered gap counts for less with each tick that has followed it.
        if pause > LONGEST_DELAY and pause > state.gap_length / float(state.since_gap) ** 2:
            state.gap_start, state.gap_length, state.since_gap = state.reached, pause, 0
        if state.ticks >= _PACE_TICKS:  # a night must not make the next leap look usual
            pause = min(pause, max(LONGEST_DELAY, _LEAP * state.interval))
        state.interval += (pause - state.interval) / min(state.ticks, _INTERVAL_TICKS)
        state.reached = max(state.reached, tick.time)
    state.ticks += 1
    state.since_gap += 1
    state.is_live |= not tick.is_build_up
