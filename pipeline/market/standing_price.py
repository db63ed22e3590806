"""The price that stands at each tick: that of the trades, or without any the consolidated one."""

import math

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.storage import conform
from pipeline.ticks.accepted import Source
from pipeline.ticks.time_text import HOUR

_STATE = np.dtype([("time", "<i8"), ("price", "<f8"), ("has_traded", "?")], align=True)

_STALE = 1.0 * HOUR


class StandingPrice:
    """Once an instrument has traded, its last trade stands.

    After an hour it is kept between the best bid and ask, so that the risk of a thin instrument is
    still measured while only its quotes move.
    """

    def __init__(self, saved: Array | None = None) -> None:
        self.states = np.zeros(1, _STATE) if saved is None else conform(saved, _STATE)

    def apply(self, ticks: Array) -> None:
        """Set `price` and `source` in the ACCEPTED quotes that follow a trade."""
        _apply(self.states, ticks)


@entry_point
def _apply(states: Array, ticks: Array) -> None:
    state = states[0]
    for i in range(len(ticks)):
        tick = ticks[i]
        if tick.source == Source.TRADE:
            state.time, state.price, state.has_traded = tick.time, tick.price, True
        elif state.has_traded:
            before = state.price
            is_stale = float(tick.time) - float(state.time) > _STALE
            if is_stale and not math.isnan(tick.bid + tick.ask):
                state.price = min(max(before, tick.bid), tick.ask)
            tick.price = state.price
            tick.source = Source.STANDING.value if state.price == before else Source.PUSHED.value
