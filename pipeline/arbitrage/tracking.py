"""The compiled loops over live ticks: their order in time, fair rates and mispricings."""

import math
from typing import NamedTuple

import numpy as np

from pipeline.arbitrage.kalman import (
    STEPPED_SECONDS,
    Belief,
    Scratch,
    Tuning,
    dot,
    observe,
    predict,
    wait,
)
from pipeline.arbitrage.model import Model
from pipeline.compiled import Array, Record, entry_point, kernel

LEFT_OUT = -1  # as a tick's pause
_LATE_RUN = 30  # late ticks in a row, which show that it is the clock that is ahead
_CONFIRMED = 0.5  # share of an innovation by which the other pairs' quotes must disagree too

CLOCK = np.dtype([("second", "i8"), ("late_run", "i8"), ("has_started", "?")], align=True)

QUOTE = np.dtype([("rate", "f8"), ("half_spread", "f8"), ("second", "i8")], align=True)

RESULT = np.dtype(
    [
        ("forecast", "f8"),  # made before this second's ticks
        ("fair", "f8"),
        ("measure", "f8"),
        ("gap", "f8"),  # by which the round trip through this pair fails to close
        ("profit", "f8"),  # of that round trip after the spreads; NaN if unknown
        ("mispriced", "?"),
    ],
    align=True,
)


class Market(NamedTuple):
    """The pairs' latest quotes, and how they are held against each other."""

    quotes: Array  # QUOTE per pair; the rate is NaN before its first
    forecasts: Array  # per pair, for the present second
    cycles: Array
    threshold: float
    quote_seconds: float


@entry_point
def find_pauses(clocks: Array, seconds: Array, is_valid: Array, late: int) -> tuple[Array, Array]:
    """Each tick's pause or LEFT_OUT, and the second it counts in. Late ones join the present."""
    clock, pauses, counted = clocks[0], np.full(len(seconds), LEFT_OUT), np.zeros_like(seconds)
    for at, second in enumerate(seconds):
        if is_valid[at]:
            is_late = second < clock.second - late
            clock.late_run = clock.late_run + 1 if is_late else 0
            if clock.late_run >= _LATE_RUN or not clock.has_started:
                clock.second, clock.late_run, clock.has_started = second, 0, True
            if clock.late_run == 0:
                pauses[at] = min(max(second - clock.second, 0), 2**31 - 1)
                clock.second = max(second, clock.second)
        counted[at] = clock.second
    return pauses, counted


@entry_point
def track(
    model: Model,
    belief: Belief,
    market: Market,
    tuning: Tuning,
    scratch: Scratch,
    rows: tuple[Array, Array, Array],
    each_second: tuple[Array, int],
) -> None:
    """Judge `rows`: OBSERVATION, QUOTE and RESULT records of the same ticks.

    `each_second` is a table to fill with every pair's fair rate at the end of each second, and
    how many seconds of one pause it takes.
    """
    (ticks, quotes, results), (table, most), filled = rows, each_second, 0
    for at in range(len(ticks)):
        tick, result = ticks[at], results[at]
        for second in range(min(tick.pause, max(most, STEPPED_SECONDS))):
            if second < most:
                _read_rates(model, belief, market, table[filled])
                filled += 1
            if second < STEPPED_SECONDS:
                predict(model, belief, scratch)
        if tick.pause > 0:
            wait(model, belief, tick.pause)
            _read_rates(model, belief, market, market.forecasts)
        result.forecast = market.forecasts[tick.pair]
        result.measure = result.gap = result.profit = math.nan
        if tick.pause != LEFT_OUT:
            update = observe(model, belief, tick, tuning, scratch)
            market.quotes[tick.pair] = quotes[at]
            result.measure = abs(update.measure)
            if result.measure > market.threshold:
                _examine_cycle(model, belief, market, tick.pair, result)
                # The second leg to follow a true jump is a surprise too, but it closes the gap.
                result.mispriced = result.gap / update.innovation > _CONFIRMED
        result.fair = _fair_rate(model, belief, market, tick.pair)


@kernel
def _fair_rate(model: Model, belief: Belief, market: Market, pair: int) -> float:
    is_known = not math.isnan(market.quotes[pair].rate)
    return dot(model.observation[pair], belief.state) if is_known else math.nan


@kernel
def _read_rates(model: Model, belief: Belief, market: Market, rates: Array) -> None:
    for pair in range(len(rates)):
        rates[pair] = _fair_rate(model, belief, market, pair)


@kernel
def _examine_cycle(model: Model, belief: Belief, market: Market, pair: int, result: Record) -> None:
    """Go round the pair's cycle at the latest quotes (eq. 2)."""
    if market.cycles[pair, pair] == 0:
        return
    quoted = usual = cost = 0.0
    for leg, sign in enumerate(market.cycles[pair]):
        if sign != 0:
            quote = market.quotes[leg]
            quoted += sign * quote.rate
            usual += sign * dot(model.observation[leg], belief.state)  # only the offsets remain
            is_fresh = market.quotes[pair].second - quote.second <= market.quote_seconds
            cost += quote.half_spread if is_fresh else math.nan
    result.gap, result.profit = quoted - usual, abs(quoted) - cost
