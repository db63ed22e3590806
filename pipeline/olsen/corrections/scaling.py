"""Real-time correction of quotes in another unit, such as pence for pounds (section 7.2).

A wrong correction is worse than a wrong rejection. So real time corrects only a factor of 100 or
more, which no market moves by, and only towards a level that has stood for long. The correction
then holds, as the filter's hypothesis, until the ticks come on yet another scale.
"""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.core.judge import judge
from pipeline.olsen.core.scalar import tolerance
from pipeline.olsen.core.splitting import is_in_domain, restore, transform, value_lanes
from pipeline.olsen.corrections.amendments import (
    LEAST_POWER,
    amend,
    clear,
    power_of_ten,
    set_amendment,
)
from pipeline.olsen.evidence.history import forget, sample_at
from pipeline.olsen.state.layout import HORIZON
from pipeline.olsen.state.pending import pending_tick
from pipeline.ticks.records import Correction

_SETTLED_SHARE = 0.75  # of the history that must lie on the market's scale


@kernel
def choose_scale(state: Record, tick: Record, trial: Record, settings: Record) -> None:
    """Set `tick.amendment`, and start or end the hypothesis."""
    lane, held = leading_lane(state, tick), state.hypothesis.amendment
    if lane < 0:
        return
    window = state.windows[lane]
    level = restore(window.market, settings)
    power = power_of_ten(level, tick.values[lane])
    if held.kind and power == held.power:
        set_amendment(tick.amendment, held.kind, held.power, held.sign)
        return
    clear(held)
    if abs(power) < LEAST_POWER or tick.warming_up or window.valid < settings.start_quotes:
        return
    reach = restore(window.market + tolerance(window, trial, settings), settings) - level
    if abs(level) < settings.scale_least_level * reach or not _is_settled(state, lane, settings):
        return

    _, raw = trust_range(state, tick, tick.amendment, trial, settings)
    set_amendment(held, Correction.SCALE.value, power, 0)
    scaled, _ = trust_range(state, tick, held, trial, settings)
    if raw < settings.scale_old_trust and scaled > max(raw + settings.scale_advantage, 0.0):
        set_amendment(tick.amendment, held.kind, held.power, held.sign)  # eqs. 7.48 and 7.49
        state.hypothesis.since_serial = state.serial
    else:
        clear(held)


@kernel
def retract(state: Record, settings: Record) -> None:
    """The ticks were right as they came: take the corrections back, and move to their level."""
    held = state.hypothesis.amendment
    if held.kind == Correction.SCALE:
        rebase(state, math.pow(10.0, -held.power), 0.0, settings)
    else:
        rebase(state, 1.0, -held.sign * math.pow(10.0, held.power), settings)
    for serial in range(max(state.hypothesis.since_serial, state.settled), state.serial):
        clear(pending_tick(state, serial).amendment)
    clear(held)
    state.hypothesis.is_doubtful = False


@kernel
def rebase(state: Record, factor: float, offset: float, settings: Record) -> None:
    """Move every value in the windows to `factor × value + offset`."""
    for lane in range(value_lanes(state.is_bar)):
        window = state.windows[lane]
        for j in range(window.first, window.end):
            window.quotes[j].x = _moved(window.quotes[j].x, factor, offset, settings)
        window.market = _moved(window.market, factor, offset, settings)
        window.has_last_valid = False
    forget(state)


@kernel
def _moved(x: float, factor: float, offset: float, settings: Record) -> float:
    value = restore(x, settings) * factor + offset
    return transform(value, settings) if is_in_domain(value, settings) else x


@kernel
def _is_settled(state: Record, lane: int, settings: Record) -> bool:
    """Whether the market has been on its scale for long. Else it may itself be the error."""
    history, level = state.histories[lane], restore(state.windows[lane].market, settings)
    known, alike = min(history.count, HORIZON), 0
    for place in range(history.count - known, history.count):
        value = restore(sample_at(history, place).x + state.implied.total_shift, settings)
        alike += abs(power_of_ten(level, value)) < LEAST_POWER
    return alike >= _SETTLED_SHARE * known


@kernel
def leading_lane(state: Record, tick: Record) -> int:
    """The first lane with both a value and a market to compare it with, or -1."""
    for lane in range(value_lanes(state.is_bar)):
        if not math.isnan(tick.values[lane]) and state.windows[lane].end > 0:
            return lane
    return -1


@kernel
def trust_range(
    state: Record, tick: Record, amendment: Record, trial: Record, settings: Record
) -> tuple[float, float]:
    """The least and the greatest trust among a tick's values, once amended."""
    least, greatest = math.inf, -math.inf
    for lane in range(value_lanes(state.is_bar)):
        value = amend(tick.values[lane], amendment)
        if math.isnan(value) or state.windows[lane].end == 0:
            continue
        trust = -math.inf
        if is_in_domain(value, settings):
            trial.quote.x = transform(value, settings)
            trust = judge(state.windows[lane], trial, settings)
        least, greatest = min(least, trust), max(greatest, trust)
    return least, greatest


@kernel
def off_market(window: Record, value: float, settings: Record) -> float:
    """How far a value lies from the market, in x."""
    if not is_in_domain(value, settings):
        return math.inf
    return abs(transform(value, settings) - window.market)
