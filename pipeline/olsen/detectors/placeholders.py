"""Telling a price of zero or less, or a huge one, from a number that stands for "no price".

A placeholder appears out of nowhere and never moves. A true price is within the market's reach, or
else proves itself by moving on as prices do.
"""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.core.domain import LARGEST_VALUE, restore
from pipeline.olsen.core.splitting import value_lanes
from pipeline.olsen.evidence.grid import last_digit
from pipeline.olsen.evidence.history import sample_at
from pipeline.olsen.near_zero import REACH, is_within_reach, open_below_zero, usual_move
from pipeline.olsen.state.layout import HORIZON
from pipeline.ticks.records import ASK, BID, PRICE

_HUGE = 1e15
_STEP = 2.5  # usual moves, within which a market that was never negative may step onto zero
_MIRROR = 0.1  # share by which a price with the wrong sign may miss the market
_LOWEST_FIRST = -9000.0  # the lowest that is believed as a very first price
_PROVING_MOVES, _CONFIRMING_TICKS = 3, 16  # a suspect that moves so often, so soon, is a price
_CONVENTION_TICKS = 1000  # a side of 0 that comes again within so many is how a feed says "none"
_CHEAP = 100.0  # steps of its last digit, up to which an ask may well have a bid of 0
_CENT = 0.01  # the largest last digit that is assumed


@kernel
def is_plainly_a_price(state: Record, tick: Record) -> bool:
    """Whether every value is positive and of a credible size, as in nearly all ticks."""
    is_plain = True
    for lane in range(value_lanes(state.is_bar)):
        is_plain &= not (tick.values[lane] <= 0 or tick.values[lane] >= _HUGE)
    return is_plain


@kernel
def drop_zero_sides(state: Record, tick: Record, settings: Record) -> bool:
    """Take out each 0 that fills the place of an absent side or trade.

    Returns whether one of them was a true bid of 0, which says nothing about the price either.
    """
    values, domain = tick.values, state.domain
    if state.is_bar or domain.lower_limit != 0:
        return False
    has_bid, has_ask, has_price = values[BID] > 0, values[ASK] > 0, values[PRICE] > 0
    if values[PRICE] == 0 and (has_bid or has_ask) and not _may_be_zero(state, PRICE):
        values[PRICE] = math.nan
    is_bid_of_zero = False
    for side, has_other_side in ((BID, has_ask), (ASK, has_bid)):
        if values[side] != 0 or _may_be_zero(state, side) or not (has_other_side or has_price):
            continue
        is_true = side == BID and has_ask and settings.learns_domain and _is_cheap(state, tick)
        is_convention = 0 < state.serial + 1 - domain.zero_side_at <= _CONVENTION_TICKS
        if is_true or has_price or (is_convention and domain.zero_side_at > 0):
            values[side] = math.nan
        is_bid_of_zero |= is_true
        domain.zero_side_at = state.serial + 1
    return is_bid_of_zero


@kernel
def _may_be_zero(state: Record, lane: int) -> bool:
    """Whether this lane has a market that goes below zero, and is near it now."""
    domain = state.domain
    has_market = domain.negatives > 0 and state.windows[lane].end > 0
    return has_market and is_within_reach(0.0, _level(state, lane), domain)


@kernel
def _is_cheap(state: Record, tick: Record) -> bool:
    """Whether zero is so near the ask that nobody may want to bid."""
    ask, domain = tick.values[ASK], state.domain
    step = min(last_digit(ask), _CENT)
    if domain.moves > 0:  # a last digit may be 0 by chance
        step = min(step, domain.move)
    return ask <= _CHEAP * step or is_within_reach(0.0, ask, domain)


@kernel
def find_placeholders(state: Record, tick: Record) -> bool:
    """Whether any value is a placeholder. The domain opens to the negative ones that are not."""
    domain, has_placeholder, lowest = state.domain, False, math.inf
    for lane in range(value_lanes(state.is_bar)):
        value = tick.values[lane]
        if not (value <= 0 or value >= _HUGE):
            continue
        if _is_price(state, tick, lane):
            lowest = min(lowest, value)
            if value < 0 and domain.negatives == 0:
                tick.is_uncharted |= _is_uncharted(state, lane, value)
        else:
            tick.parts[lane], has_placeholder = 0.0, True
            domain.suspect_moves[lane] = _suspect_moves(state, lane, value)
            domain.suspects[lane] = value if abs(value) < LARGEST_VALUE else 0.0
            domain.suspect_at = state.serial
    if not has_placeholder and domain.softening == 0 and lowest <= 0:
        open_below_zero(state, lowest)
    return has_placeholder


@kernel
def _is_price(state: Record, tick: Record, lane: int) -> bool:
    """Whether a value of zero or less, or a huge one, is to be judged as a price."""
    domain, value, has_market = state.domain, tick.values[lane], state.windows[lane].end > 0
    level = _level(state, lane) if has_market else math.nan
    moves_on = _suspect_moves(state, lane, value) >= _PROVING_MOVES
    if abs(value) >= _HUGE:
        return 0.5 < value / level < 2 or moves_on
    if value == 0 and lane == ASK and not (has_market or _is_customary(tick.values[BID])):
        level = min(tick.values[BID], 0.0) or math.nan  # a negative bid is all there is to go by
    steps = REACH if domain.negatives else _STEP
    if abs(value - level) <= steps * usual_move(domain, level) or value == level:
        return True
    if _is_customary(value):
        return False
    if not has_market:
        return value > _LOWEST_FIRST or moves_on
    if domain.negatives > 0:
        return True
    if abs(value + level) <= _MIRROR * level:  # the price itself, with the wrong sign
        return False
    return is_within_reach(0.0, level, domain) or moves_on


@kernel
def _is_customary(value: float) -> bool:
    """Whether a value is one of the usual ways to say "none": 0, -1, -99, -999.99 and so on."""
    if not -_HUGE < value < -9:
        return value == 0 or value == -1
    short = math.log10(10.0 ** math.ceil(math.log10(1e-3 - value)) + value)
    return short < 0.5 and abs(short - round(short)) < 1e-6


@kernel
def _suspect_moves(state: Record, lane: int, value: float) -> int:
    """How often the values that were lately taken for placeholders have moved, up to this one."""
    domain = state.domain
    move = abs(value - domain.suspects[lane])
    is_recent = state.serial - domain.suspect_at <= _CONFIRMING_TICKS
    if not (is_recent and move < abs(domain.suspects[lane]) / 2 and abs(value) < LARGEST_VALUE):
        return 0
    return domain.suspect_moves[lane] + (move > 0)


@kernel
def _is_uncharted(state: Record, lane: int, value: float) -> bool:
    """Whether a first negative value comes from a market that has been falling towards zero.

    Nothing that the filter has learned then tells how far it may go, short of its former height.
    """
    history, domain = state.histories[lane], state.domain
    if history.count == 0 or not is_within_reach(0.0, _level(state, lane), domain):
        return False
    higher = 0
    for place in range(max(history.count - HORIZON, 0), history.count):
        higher += restore(sample_at(history, place).x + state.implied.total_shift, domain) >= -value
    return 2 * higher > min(history.count, HORIZON)


@kernel
def _level(state: Record, lane: int) -> float:
    return restore(state.windows[lane].market, state.domain)
