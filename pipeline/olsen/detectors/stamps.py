"""The order of time stamps (section 6.2).

A tick stamped long before its predecessor is invalid. But a run of stamps from the future would
then condemn every tick after it. So the filter remembers the great gaps in time. When ticks keep
falling inside one, the filter's time is set back into it. Ticks that are sent twice fall into no
gap. A busy instrument's leap of half a year or more is doubted until further ticks follow it.
"""

from pipeline.compiled import Record, inlined_kernel, kernel
from pipeline.olsen.detectors.late import usual_interval
from pipeline.olsen.state.layout import LONGEST_WAIT
from pipeline.olsen.state.pending import pending_tick
from pipeline.ticks.records import NO_TIME, Reason
from pipeline.ticks.time_text import DAY, HOUR

_LONGEST_LEAP = 365.0 * DAY  # what a gap counts for at most; the time before the first stamp is one
_DOUBTED_LEAP, _UNHEARD_OF = 180.0 * DAY, 10_000.0  # in time, and in usual intervals
_CONFIRMING_TICKS = 4  # they must still wait in the core's window when they are reinstated
_MAX_PATIENCE = 200  # ticks, so that they still wait when they are reinstated
_FIRST_STAMPS = 8  # so many at an instrument's very start may all be wrong
_TICKS_PER_PATIENCE = 64  # the more ticks have followed a gap, the more must fall into it


@kernel
def is_in_order(state: Record, time: int, settings: Record) -> bool:
    """Whether `time` may follow the stamps so far. May set the filter's time back to make it so."""
    stamps = state.stamps
    if stamps.held_from > 0:
        _watch_for_return(state, time)
    if stamps.ticks_at_latest == 0 or time >= stamps.latest:
        return True
    if stamps.is_doubted and stamps.leap_from <= time < stamps.leap_to:
        _set_back(state, time, stamps.leap_from, stamps.leap_to, True)
        return True

    start, end, since = stamps.leap_from, stamps.leap_to, stamps.since_leap
    for k in range(len(stamps.gaps)):
        gap = stamps.gaps[k]
        if gap.start < time < gap.end:
            start, end, since = gap.start, gap.end, state.serial - gap.serial
    if not start < time < end:
        stamps.stragglers = 0
        return False
    stamps.stragglers += 1
    patience = since if start == NO_TIME else since // _TICKS_PER_PATIENCE
    patience = max(min(patience, _MAX_PATIENCE), settings.reversal_patience)
    if stamps.stragglers <= min(since, patience):
        return False
    _set_back(state, time, start, end, stamps.stragglers > since)
    return True


def falls_in_young_gap(state: Record, time: int) -> bool:
    """Whether `time` lies in a gap that so few ticks have followed that they can be outvoted."""
    stamps = state["stamps"]
    gaps = [(stamps["leap_from"], stamps["leap_to"], stamps["since_leap"])]
    gaps += [(gap["start"], gap["end"], state["serial"] - gap["serial"]) for gap in stamps["gaps"]]
    return any(
        start < time < end and since <= (_FIRST_STAMPS if start == NO_TIME else _MAX_PATIENCE)
        for start, end, since in gaps
    )


@inlined_kernel
def note_time(state: Record, time: int) -> None:
    """Take note of a stamp that is in order."""
    stamps = state.stamps
    if stamps.ticks_at_latest == 0:
        stamps.latest, stamps.leap_from, stamps.leap_to = time, NO_TIME, time
    stamps.pause = float(time) - float(stamps.latest)
    is_doubted = stamps.pause > _DOUBTED_LEAP and _is_busy(state, stamps.pause)
    # A leap is less suspect with each tick that follows it.
    weight = stamps.pause * float(stamps.since_leap) ** 2
    is_leap = weight > _length(stamps.leap_from, stamps.leap_to) and not stamps.is_doubted
    is_leap |= stamps.leap_from == NO_TIME and stamps.pause > HOUR  # however few ticks came before
    if is_doubted or is_leap:
        _keep_leap(stamps, state.serial)
        stamps.leap_from, stamps.leap_to, stamps.since_leap = stamps.latest, time, 0
        stamps.is_doubted = is_doubted
    stamps.since_leap += 1
    stamps.stragglers = 0
    stamps.ticks_at_latest = stamps.ticks_at_latest + 1 if time == stamps.latest else 1
    stamps.latest = time
    if stamps.is_doubted and stamps.since_leap > _CONFIRMING_TICKS:
        _confirm_leap(state)


@kernel
def _is_busy(state: Record, pause: float) -> bool:
    """Whether the instrument ticks so often that this pause is unheard of."""
    return state.stamps.arrived >= _FIRST_STAMPS and pause > _UNHEARD_OF * usual_interval(state)


@kernel
def _confirm_leap(state: Record) -> None:
    """Reinstate the ticks since a doubted leap."""
    for serial in range(state.settled, state.serial):
        tick = pending_tick(state, serial)
        if tick.veto == Reason.TIME_REVERSAL and tick.time >= state.stamps.leap_to:
            tick.veto = Reason.OK.value
    state.stamps.is_doubted = False


@kernel
def _length(start: int, end: int) -> float:
    return min(float(end) - float(start), _LONGEST_LEAP)


@kernel
def _keep_leap(stamps: Record, serial: int) -> None:
    """Remember the latest leap, in place of the gap that is shortest for its age."""
    place, least = 0, _LONGEST_LEAP**2
    for k in range(len(stamps.gaps)):
        gap = stamps.gaps[k]
        weight = _length(gap.start, gap.end) ** 2 / (serial - gap.serial + 1)
        if weight < least:
            place, least = k, weight
    gap = stamps.gaps[place]
    gap.start, gap.end, gap.serial = stamps.leap_from, stamps.leap_to, serial - stamps.since_leap


@kernel
def _set_back(state: Record, time: int, start: int, end: int, is_outvoted: bool) -> None:
    """Reinstate the ticks that fell inside a gap. Reject those after it if they were fewer."""
    stamps, in_order, first = state.stamps, start, state.serial
    for serial in range(state.settled, state.serial):
        tick = pending_tick(state, serial)
        if tick.veto == Reason.OK and tick.time >= end and is_outvoted:
            tick.veto = Reason.TIME_REVERSAL.value
        elif tick.veto == Reason.TIME_REVERSAL and in_order <= tick.time <= time:
            tick.veto, in_order, first = Reason.OK.value, tick.time, min(first, serial)
    for k in range(len(stamps.gaps)):
        if stamps.gaps[k].end > time:
            stamps.gaps[k].start = stamps.gaps[k].end = 0
    stamps.abandoned, stamps.held_from = stamps.latest, 0 if is_outvoted else first
    stamps.latest, stamps.leap_from, stamps.leap_to, stamps.since_leap = in_order, start, time, 0
    stamps.ticks_at_latest, stamps.is_doubted = in_order != NO_TIME, False
    state.clock.has_period = False


@kernel
def _watch_for_return(state: Record, time: int) -> None:
    """If time soon leaps on to where it was set back from, the ticks between were misdated."""
    stamps = state.stamps
    if time >= stamps.abandoned:
        behind = float(stamps.abandoned) - float(stamps.latest)
        if behind > float(stamps.latest) - float(stamps.leap_to):
            for serial in range(max(stamps.held_from, state.settled), state.serial):
                if pending_tick(state, serial).veto == Reason.OK:
                    pending_tick(state, serial).veto = Reason.TIME_REVERSAL.value
        stamps.held_from = 0
    elif state.serial - stamps.held_from >= LONGEST_WAIT:
        stamps.held_from = 0
