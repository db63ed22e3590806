"""Corrections to a value: by a power of ten, or in one decimal digit.

A power of ten is a change of units, such as pence for pounds, and must be told from a true move.
"""

import math

from pipeline.compiled import Record, kernel
from pipeline.ticks.records import Correction

_DIGITS = 14  # that survive the arithmetic; rounding to them gives 1.5195, not 1.5194999999999999

DECADE = math.log(10)  # a factor of 10, as a difference of logarithms
LEAST_POWER = 2  # a tenfold move can be true, and needs the jump back as evidence
LEAST_DIGIT = 15.0  # noise units
LARGEST_DIGIT = 0.7  # relative; a wrong digit keeps most of the others
_WILDEST = 0.06  # relative noise unit; in a wilder market any factor can be a true move
_LOOSEST = 0.2  # relative
_FIT = 6.0  # noise units


@kernel
def set_amendment(amendment: Record, kind: int, power: int, sign: int) -> None:
    """Fill in an AMENDMENT record."""
    amendment.kind, amendment.power, amendment.sign = kind, power, sign


@kernel
def clear(amendment: Record) -> None:
    """Make an AMENDMENT record change nothing."""
    set_amendment(amendment, Correction.NONE.value, 0, 0)


@kernel
def amend(value: float, amendment: Record) -> float:
    """The value as it should have been."""
    if amendment.kind == Correction.NONE:
        return value
    return _amend(value, amendment)


@kernel
def _amend(value: float, amendment: Record) -> float:
    unit = math.pow(10.0, amendment.power)
    if amendment.kind == Correction.SCALE:
        amended = size = value * unit
    else:
        amended, size = value + amendment.sign * unit, abs(value) + unit
    if not 1e-8 < abs(size) < 1e13:  # NaN, or beyond the powers of ten that a float holds exactly
        return amended
    places = math.pow(10.0, _DIGITS - math.ceil(math.log10(abs(size))))
    return round(amended * places) / places


@kernel
def power_of_ten(level: float, value: float) -> int:
    """The n for which 10^n × value lies nearest to the level; 0 if their signs differ."""
    ratio = level / value
    return round(math.log10(ratio)) if 1e-30 < ratio < 1e30 else 0


@kernel
def unit_slack(relative_noise: float) -> float:
    """By what share a rescaled value may miss the market. In a wild one, none is near enough."""
    return min(_FIT * relative_noise, _LOOSEST) if relative_noise <= _WILDEST else -1.0


@kernel
def fold_units(offset: float, unit: float) -> float:
    """A difference of logarithms, less any change of units that explains it."""
    power = round(min(max(offset / DECADE, -30.0), 30.0))
    rest = offset - power * DECADE
    return rest if abs(power) >= LEAST_POWER and abs(rest) <= unit_slack(unit) else offset
