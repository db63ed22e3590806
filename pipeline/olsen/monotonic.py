"""Monotonic series (section 8.1): a contributor whose test quotes climb in equal steps.

A true trend also climbs, but unevenly, and an order that sweeps the book climbs evenly, but at
once. So only equal steps by one origin, with a pause between them, tip the balance.
"""

import math

from pipeline.compiled import Record, kernel
from pipeline.operators.calendars import DAY

_LEAST_RUN = 3
_LONGEST_RUN = 100  # the balance is as good as 0 by then


@kernel
def trace_steps(window: Record, quote: Record, is_off: bool, settings: Record) -> float:
    """Count the equal steps that the quote's origin has taken. Returns the last one's ns."""
    quote.step, quote.equal_steps = 0.0, 0
    j = _predecessor(window, quote, is_off)
    if j < 0:
        return 0.0
    previous = window.quotes[j]
    step, pause = quote.x - previous.x, abs(float(quote.time) - float(previous.time))
    quote.step = step
    is_sweep = j == window.end - 1 and pause < settings.monotonic_pause_ms * 1e6
    if abs(step - previous.step) < settings.monotonic_evenness * abs(step):
        quote.equal_steps = min(previous.equal_steps + (not is_sweep), _LONGEST_RUN)
    return pause


@kernel
def _predecessor(window: Record, quote: Record, is_off: bool) -> int:
    """The index of the origin's previous quote, or -1.

    A series may hide among good quotes of the same origin. So a quote that `is_off` the market
    looks past those that lie nearer to the market than to itself.
    """
    latest = -1
    for j in range(window.end - 1, window.first - 1, -1):
        other = window.quotes[j]
        if other.origin == quote.origin:
            if not is_off or abs(other.x - quote.x) < abs(other.x - window.market):
                return j
            latest = max(latest, j)
    return latest


@kernel
def monotonic_trust(steps: int, pause: float, activity: float, settings: Record) -> float:
    """The most trust that a quote deserves after `steps` equal steps (eqs. 8.55 to 8.62)."""
    if steps < _LEAST_RUN:
        return math.inf
    memory = settings.monotonic_memory
    against = 0.5 * (memory / (memory + 1)) ** steps  # eq. 8.55, when all moves go one way
    # A slow series, such as a crawling peg, keeps its balance (eqs. 8.57 and 8.58).
    frequency = settings.monotonic_frequency * DAY / max(pause, 1.0)
    balance = (frequency**4 * against + 1) / (frequency**4 + 2)
    activity = min(max(activity, settings.monotonic_least_activity), 1.0)
    penalty = settings.monotonic_factor / (balance**4 * activity**2)
    return settings.monotonic_offset - min(penalty, 1e4)
