"""Ticks that come up to `late_seconds` after later ones, as those of a slower feed do."""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.core.splitting import transform, value_lanes
from pipeline.olsen.evidence.history import noise_unit

_REACH = 3.0  # noise units beyond the market of its time, at which credibility is a half
_NEIGHBOURS = 2  # credible values on either side that make that market


@kernel
def is_next_of_its_kind(state: Record, tick: Record, settings: Record) -> bool:
    """Whether a slightly late tick is in order within its own lanes, as a trade after quotes."""
    if not _is_slightly_late(state, tick.time, settings):
        return False
    for lane in range(value_lanes(tick.is_bar)):
        window = state.windows[lane]
        is_present = not math.isnan(tick.values[lane]) and window.end > window.first
        if is_present and window.quotes[window.end - 1].time > tick.time:
            return False
    return True


@kernel
def judge_late(state: Record, tick: Record, entry: Record, settings: Record) -> bool:
    """Judge a late tick by the values around its own time. False if it is too late for that."""
    if not _is_slightly_late(state, tick.time, settings):
        return False
    for lane in range(value_lanes(tick.is_bar)):
        if not math.isnan(tick.values[lane]):
            x = transform(tick.values[lane], settings)
            distance = _distance(state.windows[lane], tick.time, x)
            if math.isnan(distance):
                return False
            ratio = distance / (_REACH * noise_unit(state, lane, x, settings))
            entry.parts[lane] = 1 / (1 + ratio * ratio * ratio * ratio)
    return True


@kernel
def _is_slightly_late(state: Record, time: int, settings: Record) -> bool:
    lateness = float(state.stamps.latest) - float(time)
    return state.stamps.ticks_at_latest > 0 and 0 < lateness <= settings.late_seconds * 1e9


@kernel
def _distance(window: Record, time: int, x: float) -> float:
    """How far x lies outside the credible values around a time; NaN if none is as early."""
    after = window.end
    while after > window.first and window.quotes[after - 1].time > time:
        after -= 1
    low, high = math.inf, -math.inf
    for start, stop, step in ((after - 1, window.first - 1, -1), (after, window.end, 1)):
        found = 0
        for j in range(start, stop, step):
            quote = window.quotes[j]
            if found < _NEIGHBOURS and quote.credibility > 0.5:
                low, high, found = min(low, quote.x), max(high, quote.x), found + 1
        if low > high:
            return math.nan
    return max(low - x, x - high, 0.0)
