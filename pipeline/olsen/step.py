"""One tick's way through the filter (section 7)."""

import math

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.amendments import amend, set_amendment
from pipeline.olsen.business_time import advance
from pipeline.olsen.disruptions import await_split, count_down
from pipeline.olsen.hypotheses import choose_amendment
from pipeline.olsen.noise import usual_squared_move
from pipeline.olsen.origins import is_trusted
from pipeline.olsen.pending import pending_tick, write_verdict
from pipeline.olsen.scalar import admit, assess
from pipeline.olsen.splitting import (
    find_fault,
    is_in_domain,
    learn_sides,
    transform,
    transform_spread,
    value_lanes,
)
from pipeline.olsen.stamps import is_in_order, note_time
from pipeline.olsen.wide_quotes import stands_aside
from pipeline.ticks.records import ASK, BID, LANES, NO_TIME, SPREAD, Correction, Reason, Role


@kernel
def step(
    state: Record, tick: Record, verdict: Record, trials: Array, periods: Array, settings: Record
) -> None:
    """Judge a tick, write its real-time verdict, and let it revise the ticks before it.

    `trials` is scratch space, one record for each lane.
    """
    if state.valid_ticks == 0:
        state.is_bar = tick.is_bar
    entry = _open_entry(state, tick, settings)
    fault = Reason.MISSING.value if tick.time == NO_TIME else find_fault(state, tick, settings)
    is_timely = tick.time != NO_TIME and is_in_order(state, tick.time, settings)
    if is_timely:
        _pass_time(state, tick.time, periods, settings)
    elif fault == Reason.OK:
        fault = Reason.TIME_REVERSAL.value
    entry.veto = fault

    # A tick out of order is judged, in case its stamp proves right, but enters no window.
    if tick.time != NO_TIME and tick.is_bar == state.is_bar:
        _prepare_trials(state, tick, trials, settings)
        _split(state, entry, trials, settings)
        if fault == Reason.OK and _is_unusual(state, trials, settings):
            if state.warnings.split > 0:
                await_split(state, entry, trials[BID], settings)
            choose_amendment(state, entry, trials[BID], settings)
            _split(state, entry, trials, settings)
        is_aside = is_timely and trials[BID].spread > 0 and stands_aside(state, trials, settings)
        _filter_lanes(state, entry, trials, is_timely and not is_aside, settings)
    if fault == Reason.OK:
        learn_sides(state, tick)
        state.valid_ticks += 1

    write_verdict(entry, state.is_bar, verdict, settings)
    verdict.slot, verdict.seq = tick.slot, state.seq if entry.is_live else -1
    state.seq += entry.is_live
    state.serial += 1


@kernel
def _open_entry(state: Record, tick: Record, settings: Record) -> Record:
    entry = pending_tick(state, state.serial)
    entry.time, entry.waiting = tick.time, 0
    entry.is_live = tick.role == Role.LIVE
    entry.warming_up = state.valid_ticks < settings.warm_up_ticks
    set_amendment(entry.amendment, Correction.NONE.value, 0, 0)
    for lane in range(LANES):
        entry.values[lane] = tick.values[lane] if lane < value_lanes(tick.is_bar) else math.nan
        entry.parts[lane] = math.nan
    return entry


@kernel
def _pass_time(state: Record, time: int, periods: Array, settings: Record) -> None:
    before = state.stamps.latest if state.stamps.ticks_at_latest else time
    time = max(time, before)  # a tolerated reversal takes no time
    note_time(state.stamps, time)
    advance(state.clock, before, time, periods, settings)
    count_down(state.warnings, state.stamps.pause, settings)


@kernel
def _prepare_trials(state: Record, tick: Record, trials: Array, settings: Record) -> None:
    trusted = is_trusted(tick, settings)
    for lane in range(LANES):
        trial, quote = trials[lane], trials[lane].quote
        trial.widening = settings.shock_tolerance if state.warnings.shock > 0 else 1.0
        quote.theta, quote.time, quote.serial = state.clock.theta, tick.time, state.serial
        quote.origin, quote.is_trusted, trial.spread = tick.origin, trusted, 0.0


@kernel
def _split(state: Record, entry: Record, trials: Array, settings: Record) -> None:
    """Put each lane's x in its trial: NaN if the value is absent or illegal (section 6.1)."""
    for lane in range(value_lanes(state.is_bar)):
        value = amend(entry.values[lane], entry.amendment)
        is_legal = is_in_domain(value, settings)
        trials[lane].quote.x = transform(value, settings) if is_legal else math.nan
        if not is_legal and not math.isnan(value):
            entry.parts[lane] = 0.0
    if not state.is_bar:
        bid, ask = trials[BID].quote.x, trials[ASK].quote.x
        has_spread = ask >= bid and entry.veto != Reason.CROSSED
        trials[SPREAD].quote.x = transform_spread(bid, ask, settings) if has_spread else math.nan
        trials[BID].spread = trials[ASK].spread = ask - bid if has_spread else 0.0
        if entry.veto == Reason.CROSSED:
            entry.parts[SPREAD] = 0.0


@kernel
def _is_unusual(state: Record, trials: Array, settings: Record) -> bool:
    """Whether the tick may need a correction. Few do, and finding out is slow."""
    is_unusual = state.hypothesis.amendment.kind != Correction.NONE or state.warnings.split > 0
    for lane in range(value_lanes(state.is_bar)):
        window = state.windows[lane]
        move = (trials[lane].quote.x - window.market) ** 2
        is_unusual |= move > settings.tolerance**2 * usual_squared_move(window, settings)
    return is_unusual


@kernel
def _filter_lanes(
    state: Record, entry: Record, trials: Array, enters: bool, settings: Record
) -> None:
    for lane in range(LANES):
        trial = trials[lane]
        if math.isnan(trial.quote.x):
            continue
        assess(state, lane, trial.quote.x, trial, settings)
        entry.parts[lane] = trial.quote.credibility
        if trial.veto == Reason.OK:
            entry.waiting |= enters << lane
        elif entry.veto == Reason.OK:
            entry.veto = trial.veto
        if enters:
            admit(state, lane, trial, settings)
