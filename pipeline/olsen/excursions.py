"""Excursions: a jump that a second jump soon undoes was a run of bad ticks, however it looked."""

from pipeline.compiled import Record, kernel
from pipeline.olsen.amendments import amend
from pipeline.olsen.noise import usual_squared_move
from pipeline.olsen.pending import overrule, pending_tick
from pipeline.olsen.splitting import is_in_domain, transform
from pipeline.ticks.records import Reason

_NEAR = 0.25  # a return ends within this share of its own size from where the excursion began
_EXACT = 0.1  # and an exact one differs in size from the jump by less than this share


@kernel
def is_return(window: Record, x: float) -> bool:
    """Whether a move to x would undo the latest jump."""
    return abs(x - window.left_from) < _NEAR * abs(x - window.market)


@kernel
def follow_jump(state: Record, lane: int, trial: Record, settings: Record) -> None:
    """Deal with a credible quote that lies beyond the tolerance from the market before it."""
    window, x = state.windows[lane], trial.quote.x
    first = window.quotes[trial.jump] if trial.jump >= 0 else trial.quote
    size = first.x - window.market
    # The market itself may well jump back in time, but hardly by the very same amount.
    is_soon = state.serial < window.left_at + settings.excursion_ticks and is_return(window, x)
    is_exact = (size + window.left_by) ** 2 < min(
        _EXACT**2 * size**2, settings.tolerance**2 * usual_squared_move(window, settings)
    )
    if state.serial < window.watch_until and (is_soon or is_exact):
        for serial in range(max(window.left_at, state.settled), state.serial):
            tick = pending_tick(state, serial)
            value = amend(tick.values[lane], tick.amendment)
            if is_in_domain(value, settings):
                there = transform(value, settings)
                if abs(there - window.market) < abs(there - x):
                    overrule(state, lane, serial, Reason.CHANGE.value)
        window.watch_until = 0
    elif trial.jump >= 0:
        window.left_from, window.left_by = window.market, size
        window.left_at = max(first.serial, state.settled)
        window.watch_until = window.left_at + settings.exact_excursion_ticks
