"""The values that an instrument can take, and their transformation into x (sections 6.2 and 6.3).

x is the logarithm of the distance from the lower limit, or the value itself if there is no limit.
A market that has come near zero has a `softening` s instead of a limit. Its x is asinh(value / s),
which is straight around zero, and far from zero is the logarithm again.
"""

import math

from pipeline.compiled import Record, kernel

LARGEST_VALUE = 1e60  # beyond it, sums of squares could overflow


@kernel
def is_in_domain(value: float, domain: Record) -> bool:
    """Whether a value is legal. NaN and infinity are not."""
    return (value > domain.lower_limit or domain.softening > 0) and abs(value) < LARGEST_VALUE


@kernel
def is_logarithmic(domain: Record) -> bool:
    """Whether a factor on the value is a difference in x."""
    return domain.lower_limit == 0 and domain.softening == 0


@kernel
def transform(value: float, domain: Record) -> float:
    """x of a legal value (eq. 6.44)."""
    if domain.softening > 0:
        return math.asinh(value / domain.softening)
    return value if domain.lower_limit == -math.inf else math.log(value - domain.lower_limit)


@kernel
def restore(x: float, domain: Record) -> float:
    """The inverse of `transform`."""
    if domain.softening > 0:
        return domain.softening * math.sinh(x)
    return x if domain.lower_limit == -math.inf else math.exp(x) + domain.lower_limit


@kernel
def value_per_x(value: float, domain: Record) -> float:
    """The change in this value that goes with a small change in x, per unit of x."""
    if domain.softening > 0:
        return math.hypot(value, domain.softening)
    return 1.0 if domain.lower_limit == -math.inf else value - domain.lower_limit


@kernel
def whole_change(x: float, domain: Record) -> float:
    """The change in x that stands for 100%."""
    return max(abs(x), 1.0) if domain.lower_limit == -math.inf else 1.0
