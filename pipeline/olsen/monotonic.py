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
    """Count the equal steps that the quote's origin has taken. Returns the last one's ns.

    A series may hide among good quotes of the same origin. It is sought there only if the quote
    `is_off` the market, as a true trend never is.
    """
    quote.step, quote.equal_steps = 0.0, 0
    pause = -1.0
    for j in range(window.end - 1, window.first - 1, -1):
        previous = window.quotes[j]
        if previous.origin != quote.origin:
            continue
        step, elapsed = quote.x - previous.x, abs(float(quote.time) - float(previous.time))
        slack = settings.monotonic_evenness * abs(step)
        steps = previous.equal_steps + 1 if abs(step - previous.step) < slack else 0
        if is_off and steps == 0:
            steps = _has_quoted(window, j, previous.x - step, slack)
        if j == window.end - 1 and elapsed < settings.monotonic_pause_ms * 1e6:
            steps = 0
        if steps > quote.equal_steps or pause < 0:
            quote.step, quote.equal_steps, pause = step, min(steps, _LONGEST_RUN), elapsed
        if not is_off:
            break
    return pause


@kernel
def _has_quoted(window: Record, before: int, x: float, slack: float) -> int:
    """1 if the origin of the quote at index `before` quoted `x` earlier in the window."""
    origin = window.quotes[before].origin
    for j in range(window.first, before):
        if abs(window.quotes[j].x - x) < slack and window.quotes[j].origin == origin:
            return 1
    return 0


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
