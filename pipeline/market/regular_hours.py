"""Which ticks belong to an exchange's regular hours. Its opening and closing auctions do."""

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.operators.sessions import local_times, sessions
from pipeline.storage import conform
from pipeline.ticks.auctions import AUCTION_REACH, SIZES, Print, is_block
from pipeline.ticks.time_text import DAY, HOUR

_STATE = np.dtype(
    [
        ("sizes", SIZES),
        ("time", "<i8"),  # the latest stamp
        ("auction_edge", "<i8"),  # the opening or close beside which a block last counted
        ("has_begun", "?"),
        ("was_alone", "?"),  # whether the latest tick was the first for a day
    ],
    align=True,
)

_ALMOST_A_DAY = 20.0 * HOUR


class RegularHours:
    """Follows one instrument's ticks.

    A series with one price a day counts at any hour. That shows in its pauses, and at its very
    first tick in a stamp at midnight.
    """

    def __init__(self, saved: Array | None = None) -> None:
        self.states = np.zeros(1, _STATE) if saved is None else conform(saved, _STATE)

    def mark(self, ticks: Array, exchange: str, *, knows_holidays: bool = True) -> None:
        """Set `is_outside` in ticks, and `print` in those whose size shows them to be auctions."""
        if not len(ticks):
            return
        hours, times = sessions(exchange), ticks["time"].copy()
        near = hours.nearest(times)
        edges = np.clip(times, hours.opens[near], hours.closes[near])
        is_date = False
        if not self.states["has_begun"][0]:
            is_date = bool(times[0] % DAY == 0 or local_times(times[:1], hours.zone)[0] % DAY == 0)
        _mark(self.states, ticks, edges, is_date)
        if not knows_holidays:  # so a day without a session may well be a trading day
            outside = np.flatnonzero(ticks["is_outside"])
            dates = local_times(times[outside], hours.zone) // DAY * DAY
            ticks["is_outside"][outside] = hours.has_date(dates)


@entry_point
def _mark(states: Array, ticks: Array, edges: Array, is_date: bool) -> None:
    state = states[0]
    for i in range(len(ticks)):
        tick, distance = ticks[i], abs(float(ticks[i].time) - float(edges[i]))
        is_alone = not state.has_begun or float(tick.time) - float(state.time) >= _ALMOST_A_DAY
        is_daily = is_alone and state.was_alone if state.has_begun else is_date
        state.has_begun, state.time, state.was_alone = True, tick.time, is_alone
        is_large = tick.print == Print.UNKNOWN and is_block(state.sizes, abs(tick.size))
        if is_large and 0 < distance <= AUCTION_REACH and edges[i] != state.auction_edge:
            tick.print, state.auction_edge = Print.AUCTION.value, edges[i]
        is_auction = tick.print == Print.AUCTION and distance <= AUCTION_REACH
        tick.is_outside = not (distance == 0 or is_auction or is_daily)
