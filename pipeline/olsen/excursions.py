"""Excursions: a jump that a second jump soon undoes was a run of bad ticks, however it looked."""

from pipeline.compiled import Record, kernel
from pipeline.olsen.amendments import amend
from pipeline.olsen.pending import overrule, pending_tick
from pipeline.olsen.splitting import is_in_domain, transform
from pipeline.ticks.records import Reason

_NEAR = 0.25  # a return ends within this share of its own size from where the excursion began


@kernel
def is_return(window: Record, x: float) -> bool:
    """Whether a move to x would undo the latest jump."""
    return abs(x - window.left_from) < _NEAR * abs(x - window.market)


@kernel
def follow_jump(state: Record, lane: int, trial: Record, settings: Record) -> None:
    """Deal with a credible quote that lies beyond the tolerance from the market before it."""
    window, x = state.windows[lane], trial.quote.x
    if is_return(window, x) and state.serial < window.watch_until:
        for serial in range(max(window.left_at, state.settled), state.serial):
            tick = pending_tick(state, serial)
            value = amend(tick.values[lane], tick.amendment)
            if is_in_domain(value, settings):
                there = transform(value, settings)
                if abs(there - window.market) < abs(there - x):
                    overrule(state, lane, serial, Reason.CHANGE.value)
        window.watch_until = 0
    elif trial.jump >= 0:
        window.left_from = window.market
        window.left_at = max(window.quotes[trial.jump].serial, state.settled)
        window.watch_until = window.left_at + settings.excursion_ticks
