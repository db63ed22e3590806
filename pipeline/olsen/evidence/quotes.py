"""Trades against the quotes around them.

A trade inside a credible, narrow quote is good. One far outside all the quotes that stood within
`quote_lag_ms` of it is rejected. Any other trade, and any without a fresh quote, is judged alone.
Everything here is in units of price.
"""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.core.domain import value_per_x
from pipeline.olsen.corrections.amendments import amend
from pipeline.olsen.evidence.quantiles import RARE, USUAL
from pipeline.olsen.state.layout import PERIODS_PER_LAG
from pipeline.olsen.state.pending import pending_tick
from pipeline.ticks.records import ASK, BID, PRICE, SPREAD, Reason

UNKNOWN, INSIDE, OUTSIDE = range(3)

_FRESH = 30.0  # lags for which a quote counts after it last changed
_NARROW, _WIDEST = 3.0, 60.0  # usual spreads; a wider quote says nothing
_SLACK = 0.5  # usual spreads by which a trade may miss a narrow quote and be inside it
_QUOTED_SLACK = 2.5  # the same, if it lies inside a wider one
_LONGEST_LEAD = 200  # trades in a row that may go their own way, step by step
_HABIT_SHARE, _HABIT_STEP, _LARGEST_HABIT = 0.97, 0.05, 10.0  # a quantile, in usual spreads


@kernel
def is_trade(state: Record, tick: Record) -> bool:
    """Whether a tick has only a price. One that comes with a quote may be an old last price."""
    return tick.recorded == 1 << PRICE and not state.is_bar


@kernel
def place_trade(state: Record, quoted: Record, tick: Record, settings: Record) -> int:
    """INSIDE, OUTSIDE or UNKNOWN, by the quotes before a trade. Sets `quoted.off`."""
    quoted.off, age = -1.0, float(tick.time) - float(quoted.changed_at)
    if quoted.changed_at == 0 or not 0 <= age < _FRESH * settings.quote_lag_ms * 1e6:
        return UNKNOWN
    price, now = amend(tick.values[PRICE], tick.amendment), _period(tick.time, settings)
    spread = _usual_spread(state, quoted.bid)
    rare_move = state.histories[PRICE].moves.levels[RARE] * value_per_x(quoted.bid, state.domain)
    quoted.scatter = min(rare_move / spread, 1.0)
    off = max(quoted.bid - price, price - quoted.ask)
    quoted.narrow_off = off / spread if quoted.ask - quoted.bid <= _NARROW * spread else math.inf
    low, high = quoted.bid, quoted.ask
    for k in range(len(quoted.periods)):
        period = quoted.periods[k]
        if now - PERIODS_PER_LAG <= period.number <= now:
            low, high = min(low, period.low), max(high, period.high)
            off = max(period.narrow_low - price, price - period.narrow_high)
            quoted.narrow_off = min(quoted.narrow_off, off / spread)
    quoted.off = max(low - price, price - high, 0.0) / spread
    if _is_inside(quoted):
        return INSIDE
    # Trades run ahead of slow quotes, and stay where they were if it is the quotes that go wrong.
    is_step = quoted.lead > 0 and abs(price - quoted.trade) <= settings.quote_margin * spread
    return OUTSIDE if quoted.off > _margin(quoted, settings) and not is_step else UNKNOWN


@kernel
def place_by_later_quotes(
    state: Record, quoted: Record, serial: int, placed: int, settings: Record
) -> int:
    """Where a trade lies once the quotes after it count too. They are not final yet."""
    trade = pending_tick(state, serial)
    price = amend(trade.values[PRICE], trade.amendment)
    spread = _usual_spread(state, price)
    for later in range(serial + 1, state.serial):
        tick = pending_tick(state, later)
        if float(tick.time) - float(trade.time) > settings.quote_lag_ms * 1e6:
            break
        bid, ask = amend(tick.values[BID], tick.amendment), amend(tick.values[ASK], tick.amendment)
        if tick.veto == Reason.OK and 0 <= ask - bid <= _WIDEST * spread:
            off = max(bid - price, price - ask, 0.0) / spread
            quoted.off = min(quoted.off, off)
            if ask - bid <= _NARROW * spread and _is_credible(tick, settings):
                quoted.narrow_off = min(quoted.narrow_off, off)
    if _is_inside(quoted):
        return INSIDE
    return placed if quoted.off > _margin(quoted, settings) else UNKNOWN


@kernel
def note_tick(state: Record, quoted: Record, tick: Record, settings: Record) -> None:
    """Take in a tick whose verdict is known, if the instrument has trades at all."""
    if state.is_bar or state.histories[PRICE].count == 0:
        return
    if is_trade(state, tick):
        _note_trade(quoted, tick, settings)
    elif tick.veto == Reason.OK:
        _note_quote(state, quoted, tick, settings)


@kernel
def _note_trade(quoted: Record, tick: Record, settings: Record) -> None:
    if quoted.off < 0:
        return
    # Where the feeds' clocks differ by more than the lag, many good trades lie outside.
    habit = quoted.habit + _HABIT_STEP * ((quoted.off > quoted.habit) - (1 - _HABIT_SHARE))
    quoted.habit = min(max(habit, 0.0), _LARGEST_HABIT)
    if tick.veto == Reason.OK and _is_credible(tick, settings):
        quoted.trade = amend(tick.values[PRICE], tick.amendment)
        quoted.lead = _LONGEST_LEAD if _is_inside(quoted) else max(quoted.lead - 1, 0)


@kernel
def _note_quote(state: Record, quoted: Record, tick: Record, settings: Record) -> None:
    bid, ask = amend(tick.values[BID], tick.amendment), amend(tick.values[ASK], tick.amendment)
    spread = _usual_spread(state, bid)
    if not 0 <= ask - bid <= _WIDEST * spread:
        return
    number = _period(tick.time, settings)
    period = quoted.periods[number % len(quoted.periods)]
    widest = _NARROW * spread
    if period.number != number:
        period.number = number
        period.low = period.narrow_low = math.inf
        period.high = period.narrow_high = -math.inf
        if quoted.changed_at:  # it stood when the period began
            _widen(period, quoted.bid, quoted.ask, quoted.ask - quoted.bid <= widest)
    is_credible = _is_credible(tick, settings) and tick.recorded > 0
    _widen(period, bid, ask, is_credible and ask - bid <= widest)
    if is_credible and (bid != quoted.bid or ask != quoted.ask):
        quoted.bid, quoted.ask, quoted.changed_at = bid, ask, tick.time


@kernel
def _widen(period: Record, bid: float, ask: float, is_narrow: bool) -> None:
    period.low, period.high = min(period.low, bid), max(period.high, ask)
    if is_narrow:
        period.narrow_low = min(period.narrow_low, bid)
        period.narrow_high = max(period.narrow_high, ask)


@kernel
def _is_inside(quoted: Record) -> bool:
    """Whether the trade lies inside a narrow quote. The slack shrinks if trades scatter little."""
    return quoted.narrow_off <= (_SLACK if quoted.off > 0 else _QUOTED_SLACK) * quoted.scatter


@kernel
def _is_credible(tick: Record, settings: Record) -> bool:
    is_credible = True
    for lane in range(SPREAD + 1):
        is_credible &= not tick.parts[lane] <= settings.threshold
    return is_credible


@kernel
def _usual_spread(state: Record, price: float) -> float:
    """The median spread, which must fall quickly after an opening, and at least a usual move."""
    spread = min(state.spread_quantiles.levels[USUAL], state.spreads.median)
    spread = max(spread, state.histories[BID].moves.levels[USUAL], 1e-9)
    return spread * value_per_x(price, state.domain)


@kernel
def _margin(quoted: Record, settings: Record) -> float:
    return settings.quote_margin + 2 * quoted.habit


@kernel
def _period(time: int, settings: Record) -> int:
    return time // max(int(settings.quote_lag_ms * 1e6 / PERIODS_PER_LAG), 1)
