"""The order of time stamps (section 6.2).

A tick stamped before its predecessor is invalid. But one stamp from the future would then condemn
every tick after it. So the filter remembers the last great leap in time. When more ticks fall
inside that gap than came after it, it is the leap that was wrong.
"""

from pipeline.compiled import Record, kernel
from pipeline.olsen.pending import pending_tick
from pipeline.operators.calendars import DAY
from pipeline.ticks.records import NO_TIME, Reason

_LONGEST_LEAP = 365.0 * DAY  # what a leap counts for at most; the first stamp is one


@kernel
def is_in_order(state: Record, time: int, settings: Record) -> bool:
    """Whether `time` may follow the stamps so far. May set the filter's time back to make it so."""
    stamps = state.stamps
    if stamps.ticks_at_latest == 0 or time >= stamps.latest:
        return True
    if float(stamps.latest) - float(time) < settings.reversal_tolerance_ms * 1e6:
        return True
    if stamps.leap_from <= time < stamps.leap_to:
        stamps.stragglers += 1
        if stamps.stragglers > min(stamps.since_leap, settings.reversal_patience):
            _set_back(state, time)
            return True
    return False


@kernel
def note_time(stamps: Record, time: int) -> None:
    """Take note of a stamp that is in order."""
    if stamps.ticks_at_latest == 0:
        stamps.latest, stamps.leap_from, stamps.leap_to = time, NO_TIME, time
    stamps.pause = float(time) - float(stamps.latest)
    # A leap is less suspect with each tick that follows it.
    leap = min(float(stamps.leap_to) - float(stamps.leap_from), _LONGEST_LEAP)
    if stamps.pause * float(stamps.since_leap) ** 2 > leap:
        stamps.leap_from, stamps.leap_to, stamps.since_leap = stamps.latest, time, 0
    stamps.since_leap += 1
    stamps.stragglers = 0
    stamps.ticks_at_latest = stamps.ticks_at_latest + 1 if time == stamps.latest else 1
    stamps.latest = time


@kernel
def _set_back(state: Record, time: int) -> None:
    """Reject the waiting ticks from beyond the leap, and pardon those that fell inside it."""
    stamps = state.stamps
    in_order = stamps.leap_from
    for serial in range(state.settled, state.serial):
        tick = pending_tick(state, serial)
        if tick.veto == Reason.OK and tick.time >= stamps.leap_to:
            tick.veto = Reason.TIME_REVERSAL.value
        elif tick.veto == Reason.TIME_REVERSAL and in_order <= tick.time <= time:
            tick.veto, in_order = Reason.OK.value, tick.time
    stamps.latest, stamps.leap_to, stamps.since_leap = in_order, time, 0
    stamps.ticks_at_latest = in_order != NO_TIME
    state.clock.has_period = False
