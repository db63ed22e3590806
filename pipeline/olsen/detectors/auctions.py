"""Auction prints, which are true even if they lie outside the quotes or away from the last trade.

An auction matches many orders at one price. The other venues catch up with it moments later, or
have closed already, so the ticks around it are poor witnesses.
"""

import math

from pipeline.compiled import Array, Record, inlined_kernel
from pipeline.olsen.core.domain import whole_change
from pipeline.ticks.auctions import Print, is_block
from pipeline.ticks.records import ASK, BID, PRICE, Reason

_MARKED_REACH, _BLOCK_REACH = 0.05, 0.005  # from the market, as a share of the price
_OF_AN_AUCTION = 0.8  # its credibility


@inlined_kernel
def auction_reach(state: Record, tick: Record, entry: Record) -> float:
    """How far from the market a tick may lie as an auction's print, or 0 if it is none.

    One that comes just outside the trading hours belongs to them, so it loses that veto.
    """
    is_near_session = entry.veto == Reason.OUTSIDE_HOURS and tick.print == Print.NEAR_SESSION
    if entry.veto and not is_near_session:
        return 0.0
    if tick.print == Print.AUCTION:
        return _MARKED_REACH
    if not ((tick.print == Print.UNKNOWN or is_near_session) and is_block(state.sizes, tick.size)):
        return 0.0
    entry.veto = Reason.OK.value
    return _BLOCK_REACH


@inlined_kernel
def accept_auction(state: Record, entry: Record, trials: Array, reach: float) -> bool:
    """Accept an auction's print that is within its reach of the market. Returns whether it is."""
    window, x = state.windows[PRICE], trials[PRICE].quote.x
    if not (math.isnan(entry.values[BID]) and math.isnan(entry.values[ASK])):
        return False  # the quote beside it needs judging
    is_near = abs(x - window.market) <= reach * whole_change(window.market, state.domain)
    if not (is_near and window.has_last_valid and state.hypothesis.amendment.kind == 0):
        return False
    entry.parts[PRICE] = _OF_AN_AUCTION
    return True
