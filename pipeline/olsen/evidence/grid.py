"""The price grid around one value. A move of one step on it is never an error."""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.core.domain import restore
from pipeline.olsen.evidence.history import sample_at

_NEIGHBOURS = 24
_LEAST_NEIGHBOURS = 8  # in a row on the grid, unless its step is a round number
_LEAST_BOUNCES = 6
_SLACK, _NEAR = 1e-6, 0.05  # of a step
_MOST_STRAYS = 2  # neighbours that may lie near the grid, but not on it
_LARGEST_STEP = 0.51  # relative to the price
_LARGEST_NEW_STEP = 0.051


@kernel
def is_one_step(history: Record, place: int, before: float, later: int, domain: Record) -> bool:
    """Whether the move to a value from the x `before` is a step of the grid on which it lies.

    That shows when a third price among its neighbours lies on the same grid, when they all bounce
    between these two, or when the step is one in their last digit. `later` of them are known. A
    ladder of prices also turns coarser above a round price, before any neighbour shows it.
    """
    value, start = restore(sample_at(history, place).x, domain), restore(before, domain)
    step = abs(value - start)
    size = max(abs(value), abs(start), domain.softening)
    if not 1e-12 * size < step <= _LARGEST_STEP * size:
        return False
    digit = 10.0 ** round(math.log10(step))
    is_last_digit = max(_miss(start / digit), _miss(value / digit), abs(step / digit - 1)) <= _NEAR
    if is_last_digit:  # either may be a print just off the grid
        step, start, value = digit, digit * round(start / digit), digit * round(value / digit)
    digits = step / 10.0 ** math.floor(math.log10(step) + _SLACK)
    is_round = _is_whole(10 / digits) and _is_whole(start / step)  # 1, 2, 2.5 or 5
    is_small = step <= _LARGEST_NEW_STEP * abs(start) or domain.softening > 0
    for direction, known in ((-1, place), (1, later)):
        has_third, bounces, strays, was = False, 0, 0, 1.0
        for k in range(1, min(known, _NEIGHBOURS) + 1):
            other = restore(sample_at(history, place + direction * k).x, domain)
            steps = (other - start) / (value - start)
            if not _is_whole(steps):
                strays += 1
                if is_last_digit and _miss(steps) <= _NEAR and strays <= _MOST_STRAYS:
                    continue
                break
            has_third |= 0.9 < abs(steps - 0.5) < 2.1  # the next price beyond either end
            bounces, was = bounces + (abs(steps - was) > 0.5), steps
            is_usual = bounces >= _LEAST_BOUNCES or (is_last_digit and k >= _LEAST_NEIGHBOURS)
            if is_round and is_usual and is_small:
                return True
            if has_third and (is_round or k >= _LEAST_NEIGHBOURS):
                return True
    if not (is_round and value > start > 0 and is_small):
        return False
    return _is_whole(start / 10.0 ** math.floor(math.log10(start) + _SLACK))


@kernel
def last_digit(value: float) -> float:
    """The unit of a positive value's last decimal place. That of a whole number is 1."""
    unit = 1.0
    while unit > 1e-12 * value and _miss(value / unit) > _SLACK * min(value / unit, 1.0):
        unit /= 10
    return unit


@kernel
def _is_whole(number: float) -> bool:
    return _miss(number) < _SLACK


@kernel
def _miss(number: float) -> float:
    """How far it lies from a whole number."""
    return abs(number - round(number)) if abs(number) < 1e9 else 1.0
