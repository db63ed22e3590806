"""The full-quote window: ticks that wait for their historical verdict (sections 6, 7.3, 7.4)."""

import math

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.amendments import amend
from pipeline.olsen.state import LONGEST_WAIT
from pipeline.ticks.records import LANES, NO_TIME, SPREAD, Correction, Reason

_PLACES = 10_000  # credibility is given to four decimals


@kernel
def pending_tick(state: Record, serial: int) -> Record:
    """The waiting tick with this serial number."""
    return state.pending[serial & (LONGEST_WAIT - 1)]


@kernel
def report(state: Record, lane: int, quote: Record) -> None:
    """Note the final credibility of a quote that leaves its window."""
    if quote.serial >= state.settled:
        tick = pending_tick(state, quote.serial)
        if tick.waiting >> lane & 1:
            tick.parts[lane] = quote.credibility
            tick.waiting ^= 1 << lane


@kernel
def overrule(state: Record, lane: int, serial: int, reason: int) -> None:
    """Reject a tick in hindsight, if it still waits, and take away its say in the window."""
    window = state.windows[lane]
    for j in range(window.first, window.end):
        if window.quotes[j].serial == serial:
            window.quotes[j].say = 0.0
    if serial >= state.settled:
        tick = pending_tick(state, serial)
        tick.parts[lane] = 0.0
        tick.waiting &= ~(1 << lane)
        if tick.veto == Reason.OK:
            tick.veto = reason


@kernel
def write_verdict(tick: Record, is_bar: bool, verdict: Record, settings: Record) -> None:
    """Package a tick's results (section 7.3)."""
    least = least_value = 1.0
    for lane in range(LANES):
        part = tick.parts[lane] * float(_PLACES)
        verdict.parts[lane] = part = part if math.isnan(part) else int(part + 0.5) / _PLACES
        if part < least:  # eq. 7.50
            least = part
            if is_bar or lane != SPREAD:
                least_value = part

    reason = tick.veto
    if reason == Reason.OK and tick.amendment.kind and not settings.corrections:
        reason = Reason.CHANGE.value
    if reason != Reason.OK:
        if least > 0:  # the fault is the whole tick's, so no part of it is credible
            for lane in range(LANES):
                verdict.parts[lane] *= 0.0
        least = 0.0
    elif least <= settings.threshold:
        reason = Reason.CHANGE.value if least_value <= settings.threshold else Reason.SPREAD.value

    verdict.time, verdict.decided_at = tick.time, NO_TIME
    verdict.credibility, verdict.reason, verdict.warming_up = least, reason, tick.warming_up
    verdict.accepted = accepted = reason == Reason.OK
    # A correction that does not make a tick credible was a wrong guess.
    verdict.correction = tick.amendment.kind if accepted else Correction.NONE.value
    for lane in range(LANES):
        value = tick.values[lane]
        verdict.values[lane] = amend(value, tick.amendment) if accepted else value


@kernel
def release(state: Record, until: int, slot: int, out: Array, count: int, settings: Record) -> int:
    """Report the ticks before serial `until` as they stand, from `out[count]` on.

    Returns the new count. The ticks' own records stay as they are, so that a flush changes no
    later verdict.
    """
    while state.reported < until:
        tick = pending_tick(state, state.reported)
        if tick.waiting:
            _catch_up(state, state.reported)
        if tick.is_live:
            verdict = out[count]
            write_verdict(tick, state.is_bar, verdict, settings)
            verdict.seq, verdict.slot = state.final_seq, slot
            verdict.decided_at = state.stamps.latest if state.stamps.ticks_at_latest else NO_TIME
            state.final_seq += 1
            count += 1
        state.reported += 1
    return count


@kernel
def settle(state: Record) -> None:
    """Move `settled` past the ticks that nothing can change, or that have waited enough."""
    held_from = state.serial
    if state.hypothesis.is_doubtful:
        held_from = state.hypothesis.since_serial
    for lane in range(LANES):
        if state.windows[lane].watch_until > state.serial:
            held_from = min(held_from, state.windows[lane].left_at)
    state.settled = max(state.settled, state.serial - LONGEST_WAIT + 1)
    while state.settled < held_from and not pending_tick(state, state.settled).waiting:
        state.settled += 1


@kernel
def _catch_up(state: Record, serial: int) -> None:
    """Copy a tick's present credibilities from the windows that still hold it."""
    tick = pending_tick(state, serial)
    for lane in range(LANES):
        window = state.windows[lane]
        for j in range(window.normal, window.end):
            if window.quotes[j].serial == serial and tick.waiting >> lane & 1:
                tick.parts[lane] = window.quotes[j].credibility
