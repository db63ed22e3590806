"""Filtering hypotheses: an error that a whole run of ticks shares, and its end (section 7).

A wrong correction is worse than a wrong rejection. A stuck digit, or a factor of ten, looks just
like a true move of that size, so it is corrected on trial. The historical verdicts wait. If the
ticks do not jump back in time, the move was true, and the corrections are taken back.
"""

from pipeline.compiled import Record, kernel
from pipeline.olsen.amendments import amend, set_amendment
from pipeline.olsen.decimal_errors import has_jumped_back, leading_digits, try_decimal
from pipeline.olsen.pending import overrule, pending_tick
from pipeline.olsen.probes import leading_lane, off_market, trust_range
from pipeline.olsen.scaling import power_of_ten, try_scale
from pipeline.olsen.splitting import is_in_domain, restore, transform, value_lanes
from pipeline.operators.calendars import DAY
from pipeline.ticks.records import Correction, Reason


@kernel
def choose_amendment(state: Record, tick: Record, trial: Record, settings: Record) -> None:
    """Set `tick.amendment`, and start or end a hypothesis."""
    lane = leading_lane(state, tick)
    if lane < 0 or state.windows[lane].valid < settings.start_quotes:
        return  # the level itself may still be the error
    hypothesis = state.hypothesis
    if hypothesis.amendment.kind and _carries_on(state, tick, lane, trial, settings):
        held = hypothesis.amendment
        set_amendment(tick.amendment, held.kind, held.power, held.sign)
        return

    _, raw = trust_range(state, tick, tick.amendment, trial, settings)
    if raw < 0 and (
        try_scale(state, tick, lane, raw, trial, settings)
        or try_decimal(state, tick, lane, raw, trial, settings)
    ):
        found = tick.amendment
        set_amendment(hypothesis.amendment, found.kind, found.power, found.sign)
        hypothesis.since_serial, hypothesis.since_time = state.serial, tick.time
        hypothesis.digit = leading_digits(tick.values[lane], found.power)
        # A young filter may itself have started on the wrong scale.
        is_plain = found.kind == Correction.SCALE and abs(found.power) > 1
        hypothesis.is_doubtful = state.windows[lane].valid < settings.warm_up_ticks or not is_plain
    else:
        set_amendment(tick.amendment, Correction.NONE.value, 0, 0)


@kernel
def drop(hypothesis: Record) -> None:
    """End a hypothesis. The corrections made under it stand."""
    set_amendment(hypothesis.amendment, Correction.NONE.value, 0, 0)
    hypothesis.is_doubtful = False


@kernel
def retract(state: Record, settings: Record) -> None:
    """The ticks were right as they came: take the corrections back, and move to their level."""
    held = state.hypothesis.amendment
    if held.kind == Correction.SCALE:
        rebase(state, 10.0 ** float(-held.power), 0.0, settings)
    else:
        rebase(state, 1.0, -held.sign * 10.0 ** float(held.power), settings)
    for serial in range(max(state.hypothesis.since_serial, state.settled), state.serial):
        set_amendment(pending_tick(state, serial).amendment, Correction.NONE.value, 0, 0)
    drop(state.hypothesis)


@kernel
def rebase(state: Record, factor: float, offset: float, settings: Record) -> None:
    """Move every remembered value to `factor × value + offset`."""
    for lane in range(value_lanes(state.is_bar)):
        window = state.windows[lane]
        for j in range(window.first, window.end):
            window.quotes[j].x = _moved(window.quotes[j].x, factor, offset, settings)
        window.market = _moved(window.market, factor, offset, settings)
        window.has_last_valid, window.watch_until = False, 0


@kernel
def _reject_run(state: Record, lane: int) -> None:
    """One spike in thirty is near a power of ten by chance, so a short run proves no error."""
    for serial in range(state.hypothesis.since_serial, state.serial):
        overrule(state, lane, serial, Reason.CHANGE.value)


@kernel
def _moved(x: float, factor: float, offset: float, settings: Record) -> float:
    value = restore(x, settings) * factor + offset
    return transform(value, settings) if is_in_domain(value, settings) else x


@kernel
def _carries_on(state: Record, tick: Record, lane: int, trial: Record, settings: Record) -> bool:
    """Whether the hypothesis covers this tick too. If not, it is ended."""
    hypothesis, window, value = state.hypothesis, state.windows[lane], tick.values[lane]
    held = hypothesis.amendment
    is_over = hypothesis.is_doubtful and (
        state.serial - hypothesis.since_serial >= settings.correction_patience
    )
    if held.kind == Correction.SCALE:
        power = power_of_ten(window, value, settings)
        is_back = power != held.power and (power == 0 or not hypothesis.is_doubtful)
    else:
        off = off_market(window, amend(value, held), settings)
        _, raw = trust_range(state, tick, tick.amendment, trial, settings)
        corrected, _ = trust_range(state, tick, held, trial, settings)
        is_back = off_market(window, value, settings) < off and (
            has_jumped_back(raw, corrected, settings)
        )
        is_over |= float(tick.time) - float(hypothesis.since_time) > settings.decimal_days * DAY
        is_over |= corrected > 0 and leading_digits(value, held.power) != hypothesis.digit
    if is_back:
        length = state.serial - hypothesis.since_serial
        if held.kind == Correction.DECIMAL and length < settings.decimal_least_run:
            _reject_run(state, lane)
        drop(hypothesis)
    elif is_over:
        retract(state, settings)
    return not (is_back or is_over)
