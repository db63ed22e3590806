"""One tick's way through the filter (section 7)."""

import math

from pipeline.compiled import Array, Record, inlined_kernel, kernel
from pipeline.olsen.consensus.poll import AWAY, UNDECIDED
from pipeline.olsen.consensus.vote import vote
from pipeline.olsen.core.business_time import advance
from pipeline.olsen.core.domain import is_in_domain, transform
from pipeline.olsen.core.noise import usual_squared_move
from pipeline.olsen.core.scalar import admit, assess
from pipeline.olsen.core.splitting import check_validity, learn_sides, transform_spread, value_lanes
from pipeline.olsen.core.trust import is_trusted
from pipeline.olsen.corrections.amendments import amend, clear
from pipeline.olsen.corrections.scaling import choose_scale
from pipeline.olsen.corrections.suspicion import follow_suspicion, look_for_round_error
from pipeline.olsen.detectors.auctions import accept_auction, auction_reach
from pipeline.olsen.detectors.duplicates import is_duplicate
from pipeline.olsen.detectors.late import is_tolerably_late, judge_by_its_own_time, note_arrival
from pipeline.olsen.detectors.placeholders import (
    drop_zero_sides,
    find_placeholders,
    is_plainly_a_price,
)
from pipeline.olsen.detectors.repeated import is_left_behind
from pipeline.olsen.detectors.stamps import is_in_order, note_time
from pipeline.olsen.detectors.wide_quotes import HABITUAL, NARROW, width_of
from pipeline.olsen.disruptions import await_split, count_down
from pipeline.olsen.evidence.doubt import (
    QUOTES,
    SUSPICION,
    conclude,
    is_in_doubt,
    judge_by_quotes,
    judge_lane,
)
from pipeline.olsen.evidence.features import NO_FUTURE
from pipeline.olsen.evidence.history import forget, outward, record, sample_at
from pipeline.olsen.evidence.quotes import UNKNOWN, is_trade, note_tick, place_trade
from pipeline.olsen.near_zero import learn_domain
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
    reach = auction_reach(state, tick, entry) if tick.size or tick.print else 0.0
    if not entry.veto:  # else a rule has rejected it, and it teaches the filter nothing
        _judge(state, tick, entry, reach, periods, trials, settings)
    state.serial += 1
    return entry


@kernel
def _judge(
    state: Record,
    tick: Record,
    entry: Record,
    reach: float,
    periods: Array,
    trials: Array,
    settings: Record,
) -> None:
    if tick.time == NO_TIME:
        entry.veto = Reason.MISSING.value
        return
    is_timely, is_late = _pass_time(state, tick, periods, settings)
    is_bid_of_zero = has_placeholder = False
    if tick.is_bar == state.is_bar and not is_plainly_a_price(state, entry):
        is_bid_of_zero = drop_zero_sides(state, entry, settings)
        has_placeholder = settings.learns_domain and find_placeholders(state, entry)
    reason = check_validity(state, entry.values, tick.is_bar, settings)
    if has_placeholder:
        reason = Reason.OUT_OF_DOMAIN.value
    elif reason == Reason.OK and not is_timely:
        reason = Reason.TIME_REVERSAL.value
    entry.veto = reason

    # A tick out of order is judged, in case its stamp proves right, but enters no window.
    if tick.is_bar == state.is_bar and reason != Reason.SPREAD:
        _prepare_trials(state, tick, trials, settings)
        _split(state, entry, trials, settings)
        is_settled = False
        if reason == Reason.OK and reach > 0:
            is_settled = accept_auction(state, entry, trials, reach)
        if reason == Reason.OK and is_late and not is_settled:
            is_settled = judge_by_its_own_time(state, tick, entry, trials, settings)
        if not is_settled:
            _filter(state, entry, trials, is_timely, settings)
    if reason == Reason.OK:
        learn_sides(state, entry)
        state.valid_ticks += 1
        if settings.learns_domain:
            learn_domain(state, entry)
    if state.stamps.is_doubted and entry.veto == Reason.OK:
        entry.veto = Reason.TIME_REVERSAL.value
    if is_bid_of_zero:
        entry.values[BID] = 0.0


@kernel
def _filter(state: Record, entry: Record, trials: Array, is_timely: bool, settings: Record) -> None:
    """Correct a tick if need be, judge its values, and enter them in the windows and histories."""
    is_valid = entry.veto == Reason.OK
    if is_valid and _is_unusual(state, trials, settings):
        if state.warnings.split > 0:
            await_split(state, entry, trials[BID], settings)
        choose_scale(state, entry, trials[BID], settings)
        _split(state, entry, trials, settings)
    if is_valid and settings.evidence:
        entry.vote = vote(state, trials, settings)
    if entry.vote == AWAY:  # it teaches the filter nothing
        _filter_lanes(state, entry, trials, False, settings)
        if entry.veto == Reason.OK:
            entry.veto = Reason.AWAY.value
        return
    has_width = is_timely and trials[BID].spread > 0
    width = width_of(state, trials, settings) if has_width else NARROW
    _filter_lanes(state, entry, trials, is_timely and width == NARROW, settings)
    if state.warnings.shock > 0:  # nothing that the evidence knows holds now
        forget(state)
    elif is_valid and not _is_explained(state, entry, width, trials):
        _record_lanes(state, entry, trials, settings)


@inlined_kernel
def _open_entry(state: Record, tick: Record, settings: Record) -> Record:
    entry = pending_tick(state, state.serial)
    entry.time, entry.waiting, entry.recorded, entry.is_uncharted = tick.time, 0, 0, False
    entry.origin, entry.vote = tick.origin, UNDECIDED
    entry.is_live = tick.role == Role.LIVE
    entry.warming_up = state.valid_ticks < settings.warm_up_ticks
    clear(entry.amendment)
    for lane in range(LANES):
        entry.values[lane] = tick.values[lane] if lane < value_lanes(tick.is_bar) else math.nan
        entry.parts[lane], entry.noise[lane] = math.nan, 0.0
    return entry


@inlined_kernel
def _pass_time(state: Record, tick: Record, periods: Array, settings: Record) -> tuple[bool, bool]:
    """Move on to a tick's time. Returns whether its stamp is believed, and whether it is late."""
    stamps = state.stamps
    is_late = is_tolerably_late(state, tick, settings)
    if not is_late:
        if not is_in_order(state, tick.time, settings):
            stamps.refused_at = state.serial + 1
            return False, False
        before = stamps.latest if stamps.ticks_at_latest else tick.time
        note_time(state, tick.time)
        advance(state.clock, before, tick.time, periods, settings)
        count_down(state.warnings, stamps.pause, settings)
    note_arrival(state, tick)
    return True, is_late


@inlined_kernel
def _prepare_trials(state: Record, tick: Record, trials: Array, settings: Record) -> None:
    trusted = is_trusted(tick, settings)
    for lane in range(LANES):
        trial, quote = trials[lane], trials[lane].quote
        trial.widening = settings.shock_tolerance if state.warnings.shock > 0 else 1.0
        quote.theta, quote.time, quote.serial = state.clock.theta, tick.time, state.serial
        quote.origin, quote.is_trusted, trial.spread = tick.origin, trusted, 0.0


@inlined_kernel
def _split(state: Record, entry: Record, trials: Array, settings: Record) -> None:
    """Put each lane's x in its trial: NaN if the value is absent or illegal (section 6.1)."""
    for lane in range(value_lanes(state.is_bar)):
        value = amend(entry.values[lane], entry.amendment)
        is_legal = is_in_domain(value, state.domain) and entry.parts[lane] != 0
        trials[lane].quote.x = transform(value, state.domain) if is_legal else math.nan
        if not is_legal and not math.isnan(value):
            entry.parts[lane] = 0.0
    trials[BID].softening = state.domain.softening
    if not state.is_bar:
        bid, ask = trials[BID].quote.x, trials[ASK].quote.x
        has_spread = ask >= bid and entry.veto != Reason.CROSSED
        trials[SPREAD].quote.x = transform_spread(bid, ask, settings) if has_spread else math.nan
        trials[BID].spread = trials[ASK].spread = ask - bid if has_spread else 0.0
        if entry.veto == Reason.CROSSED:
            entry.parts[SPREAD] = 0.0


@inlined_kernel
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
            grounds = work.grounds[lane]
            grounds.decided_by = judge_lane(
                state, tick, lane, place, NO_FUTURE, anchors, model.realtime, work, settings
            )
            for k in range(len(grounds.figures)):
                grounds.figures[k] = work.figures[k]
            if tick.parts[lane] < 0.5 and not state.suspicion.amendment.kind:
                look_for_round_error(state, tick, lane, settings)
    is_suspected = state.suspicion.amendment.kind and follow_suspicion(state, tick, work, settings)
    if is_suspected:
        for lane in range(LANES):
            work.grounds[lane].decided_by = SUSPICION
    conclude(state, tick, work.places, anchors, work, settings)
