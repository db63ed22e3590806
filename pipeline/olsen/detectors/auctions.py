"""Auction prints, which are true even if they lie outside the quotes or away from the last trade.

An auction matches many orders at one price. The other venues catch up with it moments later, or
have closed already, so the ticks around it are poor witnesses. A block that was agreed off the
market is as large, so the less that is known of a print, the nearer to the market it must be.
"""

import math

from pipeline.compiled import Array, Record, inlined_kernel
from pipeline.olsen.core.domain import whole_change
from pipeline.ticks.auctions import Print, is_block
from pipeline.ticks.records import ASK, BID, PRICE, Reason
from pipeline.ticks.time_text import HOUR, MINUTE

_SURE_REACH, _LIKELY_REACH, _POSSIBLE_REACH = 0.05, 0.01, 0.0025  # as shares of the price
_NIGHT = 1.0 * HOUR  # at least, without a trade
_HALF_HOUR, _DELAY = 30 * MINUTE, 6 * MINUTE  # sessions begin and end on the one, and print so late
_OF_AN_AUCTION = 0.8  # its credibility


@inlined_kernel
def auction_reach(state: Record, tick: Record, entry: Record) -> float:
    """How far from the market a tick may lie as an auction's print, or 0 if it is none.

    One that comes just outside the trading hours belongs to them, so it loses that veto.
    """
    is_at_edge = tick.print == Print.AT_EDGE
    if entry.veto and not (is_at_edge and entry.veto == Reason.OUTSIDE_HOURS):
        return 0.0
    if tick.print == Print.AUCTION:
        return _SURE_REACH
    if not is_block(state.sizes, tick.size):
        return 0.0
    if is_at_edge:
        entry.veto = Reason.OK.value
        is_first_of_the_day = float(tick.time) - float(state.histories[PRICE].time) > _NIGHT
        return _SURE_REACH if is_first_of_the_day else _LIKELY_REACH
    is_timely = tick.print == Print.UNKNOWN and tick.time % _HALF_HOUR <= _DELAY
    return _POSSIBLE_REACH if is_timely else 0.0


@inlined_kernel
def accept_auction(state: Record, entry: Record, trials: Array, reach: float) -> bool:
    """Accept an auction's print that is within its reach of the market. Returns whether it is."""
    window, x = state.windows[PRICE], trials[PRICE].quote.x
    if not (math.isnan(entry.values[BID]) and math.isnan(entry.values[ASK])):
        return False  # the quote beside it needs judging
    is_far = abs(x - window.market) > reach * whole_change(window.market, state.domain)
    if (is_far and window.has_last_valid) or state.hypothesis.amendment.kind:
        return False
    entry.parts[PRICE] = _OF_AN_AUCTION
    return True
