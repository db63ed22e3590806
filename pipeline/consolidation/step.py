"""The way of an instrument's verdicts through its books, and the row that follows each."""

import math

import numpy as np

from pipeline.compiled import Array, Record, entry_point, kernel
from pipeline.consolidation.book import MAX_ORIGINS, NOBODY, QUOTE, expire, post, write_best
from pipeline.consolidation.reference import write_reference
from pipeline.consolidation.withdrawal import Effect, withdraw
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_order import LONGEST_DELAY

ORIGIN_TICK = np.dtype(
    [
        ("time", "<i8"),
        ("seq", "<i8"),
        ("origin", "<i8"),  # as in QUOTE
        ("bid", "<f8"),  # NaN where absent
        ("ask", "<f8"),
        ("price", "<f8"),
        ("effect", "<i8"),  # an Effect
    ]
)

ROW = np.dtype(
    [
        ("time", "<i8"),
        ("bid", "<f8"),
        ("bid_origin", "<i8"),  # NOBODY if there is no bid
        ("ask", "<f8"),
        ("ask_origin", "<i8"),
        ("price", "<f8"),
        ("origins", "<i8"),
        ("dispersion", "<f8"),
        ("is_change", "?"),
    ],
    align=True,
)

STATE = np.dtype(
    [
        ("time", "<i8"),  # the latest stamp
        ("seq", "<i8"),  # of the last accepted tick
        ("ticks", "<i8"),  # so far, with the rejected ones
        ("quoting", "<i8"),  # origins in the book of quotes,
        ("trading", "<i8"),  # and in that of trades
        ("spread", "<f8"),  # the usual one between the best bid and ask
        ("row", ROW),  # the latest
        ("has_had_both_sides", "?"),
        ("has_been_negative", "?"),
    ],
    align=True,
)

_WORK = np.dtype(
    [
        ("bids", "<f8", (MAX_ORIGINS,)),
        ("asks", "<f8", (MAX_ORIGINS,)),
        ("votes", "<f8", (2 * MAX_ORIGINS,)),
    ]
)


def fresh_state() -> Array:
    """The state before any tick."""
    states = np.zeros(1, STATE)
    states["time"] = NO_TIME
    states["row"] = (NO_TIME, np.nan, NOBODY, np.nan, NOBODY, np.nan, 0, np.nan, False)
    return states


@entry_point
def consolidate_ticks(
    states: Array, quotes: Array, trades: Array, ticks: Array, life: float
) -> Array:
    """A ROW for each ORIGIN_TICK. Both books must have room for these ticks' origins."""
    state, rows = states[0], np.empty(len(ticks), ROW)
    work, spare = np.empty(1, _WORK), np.empty(1, QUOTE)
    for i in range(len(ticks)):
        tick, is_accepted = ticks[i], ticks[i].effect == Effect.POST
        state.row.is_change = False
        rows[i] = state.row  # the row so far, which holds unless this tick changes it
        if is_accepted:
            _advance(state, tick)
        elif not withdraw(state, quotes[: state.quoting], tick):
            continue
        expire(quotes[: state.quoting], state, life)
        expire(trades[: state.trading], state, life)
        if is_accepted:
            _post_tick(state, quotes, trades, tick, spare)
        _update_row(state, quotes[: state.quoting], trades[: state.trading], work[0])
        state.row.is_change = _differ(state.row, rows[i])
        rows[i] = state.row
    return rows


@kernel
def _advance(state: Record, tick: Record) -> None:
    """A late tick takes effect at the latest stamp, since it was not known any earlier."""
    if tick.time > state.time or float(state.time) - float(tick.time) > LONGEST_DELAY:
        state.time = tick.time
    state.ticks += max(tick.seq - state.seq, 1)
    state.seq = tick.seq


@kernel
def _post_tick(state: Record, quotes: Array, trades: Array, tick: Record, spare: Array) -> None:
    bid, ask, price = tick.bid, tick.ask, tick.price
    has_bid, has_ask, is_trade = not math.isnan(bid), not math.isnan(ask), not math.isnan(price)
    state.has_been_negative |= bid < 0 or ask < 0 or price < 0
    state.has_had_both_sides |= has_bid and has_ask
    if is_trade:
        state.trading = post(trades, state.trading, state, tick, price, price, spare)
    if has_bid or has_ask or not is_trade:
        if not state.has_been_negative:
            bid, ask = math.nan if bid == 0 else bid, math.nan if ask == 0 else ask
        state.quoting = post(quotes, state.quoting, state, tick, bid, ask, spare)


@kernel
def _update_row(state: Record, quotes: Array, trades: Array, work: Record) -> None:
    row = state.row
    row.time = state.time
    write_best(quotes, row)
    if not (write_reference(quotes, state, row, work) or write_reference(trades, state, row, work)):
        row.price, row.origins, row.dispersion = math.nan, 0, math.nan


@kernel
def _differ(row: Record, other: Record) -> bool:
    return not (
        _is_same(row.price, other.price)
        and _is_same(row.bid, other.bid)
        and _is_same(row.ask, other.ask)
        and _is_same(row.dispersion, other.dispersion)
        and row.bid_origin == other.bid_origin
        and row.ask_origin == other.ask_origin
        and row.origins == other.origins
    )


@kernel
def _is_same(value: float, other: float) -> bool:
    return value == other or (math.isnan(value) and math.isnan(other))
