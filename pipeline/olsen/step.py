"""One tick's way through the filter (section 7)."""

import math

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.core.business_time import advance
from pipeline.olsen.core.noise import usual_squared_move
from pipeline.olsen.core.scalar import admit, assess
from pipeline.olsen.core.splitting import (
    check_validity,
    is_in_domain,
    learn_sides,
    transform,
    transform_spread,
    value_lanes,
)
from pipeline.olsen.core.trust import is_trusted
from pipeline.olsen.corrections.amendments import amend, clear
from pipeline.olsen.corrections.scaling import choose_scale
from pipeline.olsen.detectors.duplicates import is_duplicate
from pipeline.olsen.detectors.late import is_next_of_its_kind, judge_late
from pipeline.olsen.detectors.repeated import is_left_behind
from pipeline.olsen.detectors.stamps import is_in_order, note_time
from pipeline.olsen.detectors.wide_quotes import HABITUAL, NARROW, width_of
from pipeline.olsen.disruptions import await_split, count_down
from pipeline.olsen.evidence.doubt import QUOTES, conclude, is_in_doubt, judge_by_quotes, judge_lane
from pipeline.olsen.evidence.features import NO_FUTURE
from pipeline.olsen.evidence.history import forget, outward, record, sample_at
from pipeline.olsen.evidence.quotes import UNKNOWN, is_trade, note_tick, place_trade
from pipeline.olsen.state.pending import pending_tick, write_verdict
from pipeline.ticks.records import (
    ASK,
    BID,
    HIGH,
    LANES,
    LOW,
    NO_TIME,
    SPREAD,
    Correction,
    Reason,
    Role,
)

_LEAST_HISTORY = 8  # values before one, without which the core decides alone in real time


@kernel
def step(
    state: Record,
    tick: Record,
    verdict: Record,
    periods: Array,
    model: Record,
    work: Record,
    settings: Record,
) -> None:
    """Judge a tick, write its real-time verdict, and let it revise the ticks before it."""
    entry = enter_tick(state, tick, periods, work.trials, settings)
    if entry.recorded and settings.evidence:
        work.tick[0] = entry  # the entry keeps the core's view, for hindsight to start from
        entry = work.tick[0]
        _weigh_doubts(state, entry, model, work, settings)
    if settings.evidence:
        note_tick(state, state.quoted, entry, settings)
    write_verdict(entry, state.is_bar, verdict, settings)
    verdict.slot, verdict.seq = tick.slot, state.seq if entry.is_live else -1
    state.seq += entry.is_live


@kernel
def enter_tick(
    state: Record, tick: Record, periods: Array, trials: Array, settings: Record
) -> Record:
    """Run a tick through the core and into the histories. Returns its PENDING record."""
    if state.valid_ticks == 0:
        state.is_bar = tick.is_bar
    entry = _open_entry(state, tick, settings)
    entry.veto = tick.veto
    if not tick.veto and tick.trade_id and is_duplicate(state.trades, tick):
        entry.veto = Reason.DUPLICATE.value
    if not entry.veto:  # else a rule has rejected it, and it teaches the filter nothing
        _judge(state, tick, entry, periods, trials, settings)
    state.serial += 1
    return entry


@kernel
def _judge(
    state: Record, tick: Record, entry: Record, periods: Array, trials: Array, settings: Record
) -> None:
    reason = Reason.MISSING.value if tick.time == NO_TIME else check_validity(state, tick, settings)
    is_timely = tick.time != NO_TIME and (
        is_next_of_its_kind(state, tick, settings) or is_in_order(state, tick.time, settings)
    )
    if is_timely:
        _pass_time(state, tick.time, periods, settings)
    elif reason == Reason.OK:
        if judge_late(state, tick, entry, settings):
            return
        reason = Reason.TIME_REVERSAL.value
    entry.veto = reason

    # A tick out of order is judged, in case its stamp proves right, but enters no window.
    if tick.time != NO_TIME and tick.is_bar == state.is_bar and reason != Reason.SPREAD:
        _prepare_trials(state, tick, trials, settings)
        _split(state, entry, trials, settings)
        if reason == Reason.OK and _is_unusual(state, trials, settings):
            if state.warnings.split > 0:
                await_split(state, entry, trials[BID], settings)
            choose_scale(state, entry, trials[BID], settings)
            _split(state, entry, trials, settings)
        has_width = is_timely and trials[BID].spread > 0
        width = width_of(state, trials, settings) if has_width else NARROW
        _filter_lanes(state, entry, trials, is_timely and width == NARROW, settings)
        if state.warnings.shock > 0:  # nothing that the evidence knows holds now
            forget(state)
        elif reason == Reason.OK and not _is_explained(state, entry, width, trials):
            _record_lanes(state, entry, trials, settings)
    if reason == Reason.OK:
        learn_sides(state, tick)
        state.valid_ticks += 1


@kernel
def _open_entry(state: Record, tick: Record, settings: Record) -> Record:
    entry = pending_tick(state, state.serial)
    entry.time, entry.waiting, entry.recorded = tick.time, 0, 0
    entry.is_live = tick.role == Role.LIVE
    entry.warming_up = state.valid_ticks < settings.warm_up_ticks
    clear(entry.amendment)
    for lane in range(LANES):
        entry.values[lane] = tick.values[lane] if lane < value_lanes(tick.is_bar) else math.nan
        entry.parts[lane], entry.noise[lane] = math.nan, 0.0
    return entry


@kernel
def _pass_time(state: Record, time: int, periods: Array, settings: Record) -> None:
    before = state.stamps.latest if state.stamps.ticks_at_latest else time
    time = max(time, before)  # a tolerated reversal takes no time
    note_time(state.stamps, time, state.serial)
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
        entry.noise[lane] = min(math.sqrt(usual_squared_move(state.windows[lane], settings)), 1e30)
        if trial.veto == Reason.OK:
            entry.waiting |= enters << lane
        elif entry.veto == Reason.OK:
            entry.veto = trial.veto
        if enters:
            admit(state, lane, trial, settings)


@kernel
def _is_explained(state: Record, entry: Record, width: int, trials: Array) -> bool:
    """Whether a detector has settled the tick, which would only blur the evidence on others."""
    history, bid = state.histories[BID], trials[BID]
    if width == HABITUAL:  # but if every origin is as wide, that is no habit
        return 3 * sample_at(history, history.count - 1).spread < bid.spread or history.count == 0
    x = bid.quote.x - state.implied.total_shift
    return entry.veto == Reason.REPEATED and is_left_behind(history, x, bid.spread)


@kernel
def _record_lanes(state: Record, entry: Record, trials: Array, settings: Record) -> None:
    spread = trials[HIGH].quote.x - trials[LOW].quote.x if state.is_bar else trials[BID].spread
    for lane in range(value_lanes(state.is_bar)):
        if not math.isnan(trials[lane].quote.x):
            own = spread if outward(state.is_bar, lane) else 0.0
            record(state, lane, trials[lane].quote, own, settings)
            entry.recorded |= 1 << lane


@kernel
def _weigh_doubts(
    state: Record, tick: Record, model: Record, work: Record, settings: Record
) -> None:
    anchors = state.anchors
    placed = place_trade(state, state.quoted, tick, settings) if is_trade(state, tick) else UNKNOWN
    for lane in range(value_lanes(state.is_bar)):
        place = work.places[lane] = state.histories[lane].count - 1
        work.parts[lane] = -1.0
        if not tick.recorded >> lane & 1:
            continue
        if placed != UNKNOWN:
            judge_by_quotes(tick, placed, work)
            work.grounds[lane].decided_by = QUOTES
        elif is_in_doubt(state, tick, lane, place, anchors, settings):
            work.parts[lane] = tick.parts[lane]
            if place >= _LEAST_HISTORY:
                grounds = work.grounds[lane]
                grounds.decided_by = judge_lane(
                    state, tick, lane, place, NO_FUTURE, anchors, model.realtime, work, settings
                )
                for k in range(len(grounds.figures)):
                    grounds.figures[k] = work.figures[k]
    conclude(state, tick, work.places, anchors, work, settings)
