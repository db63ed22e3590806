"""Quotes that are far wider than the rest, as from a venue with a thin book.

A wide quote says next to nothing about the price, and would teach the filter a noise under which
real errors pass. So it enters no window. If its origin quotes so by habit, and the market lies
inside it, it is a poor offer and no error, and is judged with a tolerance of its own width.
"""

import math

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.core.domain import whole_change
from pipeline.olsen.core.noise import usual_squared_move
from pipeline.olsen.state.layout import MAX_QUOTES
from pipeline.ticks.records import ASK, BID, LANES

NARROW, WIDE, HABITUAL = range(3)  # a wide quote of an origin that often sends them is HABITUAL

_MEDIAN_STEP = 0.02  # relative, per quote
_WIDTH_QUOTES = 10  # range of an origin's mean width
_LATELY = 2  # ticks


@kernel
def width_of(state: Record, trials: Array, settings: Record) -> int:
    """NARROW, WIDE or HABITUAL. If the habit excuses the width, the trials are widened."""
    spreads, trial, window = state.spreads, trials[BID], state.windows[BID]
    spread, usual = trial.spread, spreads.median + window.statistics.granule
    _follow_median(spreads, spread, usual)
    is_wide = spread > settings.wide_factor * usual and _spans_market(state, trials, settings)
    habit = _habit_of(spreads, trial.quote.origin, is_wide)
    if habit < 0:
        return NARROW
    share, width = spreads.shares[habit], spreads.widths[habit]
    spreads.shares[habit] += (is_wide - share) / settings.wide_quotes
    if not is_wide:
        return NARROW
    widest = settings.widest_spread * whole_change(window.market, state.domain)
    memory = min(share * settings.wide_quotes, _WIDTH_QUOTES)
    spreads.widths[habit] += (min(spread, widest) - width) / (1 + memory)
    is_habit = share > settings.wide_share
    if not _others_make_market(state, trial.quote, MAX_QUOTES if is_habit else _LATELY):
        return NARROW
    if is_habit and spread <= min(settings.wide_growth * width, widest):
        for lane in range(LANES):
            trials[lane].widening += spread / _usual_move(window, settings)
    return HABITUAL if is_habit else WIDE


@kernel
def _follow_median(spreads: Record, spread: float, usual: float) -> None:
    if spreads.median == 0:
        spreads.median = spread
    else:
        spreads.median += _MEDIAN_STEP * (usual if spread > spreads.median else -spreads.median)


@kernel
def _usual_move(window: Record, settings: Record) -> float:
    return math.sqrt(usual_squared_move(window, settings))


@kernel
def _spans_market(state: Record, trials: Array, settings: Record) -> bool:
    """Whether neither side is a better offer than the market allows."""
    bids, asks = state.windows[BID], state.windows[ASK]
    better = max(trials[BID].quote.x - bids.market, asks.market - trials[ASK].quote.x)
    return bids.end > 0 and better < settings.tolerance * _usual_move(bids, settings)


@kernel
def _habit_of(spreads: Record, origin: int, is_wide: bool) -> int:
    """An origin's place in the table, or -1. A new one displaces the least often wide."""
    for place in range(spreads.count):
        if spreads.origins[place] == origin:
            return place
    if not is_wide:
        return -1
    spreads.count = min(spreads.count + 1, len(spreads.origins))
    place = 0
    for other in range(spreads.count):
        if spreads.shares[other] <= spreads.shares[place]:
            place = other
    spreads.origins[place], spreads.shares[place] = origin, 0.0
    return place


@kernel
def _others_make_market(state: Record, quote: Record, ticks: int) -> bool:
    """Whether another origin has sent a credible narrow quote within so many ticks.

    If none has, the market itself has widened, and the filter must follow.
    """
    window = state.windows[BID]
    for j in range(window.first, window.end):
        other = window.quotes[j]
        is_recent = state.serial - other.serial <= ticks
        if is_recent and other.origin != quote.origin and other.trust >= 0:
            return True
    return False
