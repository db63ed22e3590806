"""Disruptive events, and what an operator can do about them (section 8.3)."""

from pipeline.compiled import Record, kernel
from pipeline.olsen.core.domain import transform
from pipeline.olsen.core.scalar import refresh_hidden, tolerance
from pipeline.olsen.core.splitting import value_lanes
from pipeline.olsen.core.trust import credibility
from pipeline.olsen.core.window import anchor, restart
from pipeline.olsen.corrections.amendments import amend, clear
from pipeline.olsen.corrections.scaling import leading_lane, off_market, rebase, retract
from pipeline.olsen.evidence.false_level import move_anchor
from pipeline.olsen.evidence.history import forget
from pipeline.ticks.records import LANES
from pipeline.ticks.time_text import DAY, MINUTE

_LONGEST_PAUSE = 0.1  # share of a shock warning that one pause can use up
_VOUCHED_TRUST = 5.0  # of a waiting quote at the level that an operator has vouched for


@kernel
def redefine(state: Record, settings: Record) -> None:
    """Push every quote into the past, so that a jump is tolerated (section 8.3.2)."""
    for lane in range(LANES):
        window = state.windows[lane]
        days, density = settings.definition_days, window.statistics.density
        if density > 0:
            days += settings.definition_intervals / density
        for j in range(window.first, window.end):
            window.quotes[j].theta -= days
            window.quotes[j].valid_before -= settings.definition_quotes
        window.has_last_valid = False
    forget(state)


@kernel
def warn(state: Record, factor: float, settings: Record) -> None:
    """Expect a split by `factor`, or a shock if that is 0."""
    if factor > 0:
        state.warnings.split, state.warnings.split_factor = settings.split_days * DAY, factor
    else:
        state.warnings.shock = settings.shock_minutes * MINUTE


@kernel
def count_down(warnings: Record, pause: float, settings: Record) -> None:
    """Let `pause` ns run off the warnings."""
    # A warning given before a night, a weekend or a suspension is meant for the opening.
    warnings.split = max(warnings.split - min(pause, settings.split_days * DAY / 2), 0.0)
    pause = min(pause, _LONGEST_PAUSE * settings.shock_minutes * MINUTE)
    warnings.shock = max(warnings.shock - pause, 0.0)


@kernel
def await_split(state: Record, tick: Record, trial: Record, settings: Record) -> None:
    """Move to the announced scale with the first tick that is on it."""
    lane, factor = leading_lane(state, tick), state.warnings.split_factor
    if lane < 0:
        return
    window, value = state.windows[lane], tick.values[lane]
    off = off_market(window, value / factor, state.domain)
    allowed = settings.shock_tolerance * tolerance(window, trial, settings)
    if off < min(allowed, off_market(window, value, state.domain) / 2):
        state.warnings.split = 0.0
        rebase(state, factor, 0.0)
        redefine(state, settings)  # the grid changes too, and the market has often been closed


@kernel
def correct_level(state: Record, level: float, trial: Record, settings: Record) -> None:
    """Take the market to be near `level`, and reinstate the waiting quotes that lie there."""
    held = state.hypothesis.amendment
    for lane in range(value_lanes(state.is_bar)):
        window = state.windows[lane]
        if held.kind and window.end > 0:
            amended = off_market(window, amend(level, held), state.domain)
            if amended < off_market(window, level, state.domain):
                retract(state)
    clear(held)
    forget(state)

    x, theta = transform(level, state.domain), state.clock.theta
    trial.widening, trial.quote.theta = 1.0, theta + settings.definition_days
    for lane in range(value_lanes(state.is_bar)):
        window = state.windows[lane]
        refresh_hidden(state, lane, settings)
        allowed = tolerance(window, trial, settings)
        for j in range(window.normal, window.end):
            quote = window.quotes[j]
            if abs(quote.x - x) <= allowed:
                quote.credibility = credibility(max(quote.trust, _VOUCHED_TRUST))
        restart(state, lane)
        # An operator's level is a rough one, so it counts as a quote from before a gap.
        anchor(window, x, theta - settings.definition_days, state.stamps.latest)
        move_anchor(state.anchors, lane, x - state.implied.total_shift)
