"""The exponential moving average's iteration, on which every other operator stands.

Equation numbers are those of Müller, "Volatility Computed by Time Series Operators at High
Frequency".
"""

import math
from enum import IntEnum

import numpy as np

from pipeline.compiled import Array, Record, kernel

AVERAGE = np.dtype([("total", "f8"), ("weight", "f8")], align=True)
"""EMA[z] beside EMA[1]. Their ratio is free of the bias that a first value would leave."""

_SMALL_STEP = 1e-4  # above it, 1 − exp(−α) keeps 12 digits, and is twice as quick as expm1


class Interpolation(IntEnum):
    """What a series is taken to do between its points."""

    LINEAR = 0
    PREVIOUS = 1
    NEXT = 2
    DISCRETE = 3


@kernel
def decay(alpha: float) -> tuple[float, float]:
    """μ and ν for a step of `alpha` ranges, with linear interpolation (eqs. 7 and 8)."""
    if alpha <= 0:
        return 1.0, 1.0
    lost = -math.expm1(-alpha)
    return 1 - lost, lost / alpha


@kernel
def accumulate(average: Record, amount: float, duration: float, tau: float) -> None:
    """Average the rate `amount / duration`, held over the duration, which may be zero."""
    mu, nu = decay(duration / tau)
    average.total = mu * average.total + nu * amount / tau
    average.weight = mu * average.weight + nu * duration / tau


@kernel
def mean(average: Record) -> float:
    """The average so far, or 0 before any time has passed."""
    return average.total / average.weight if average.weight > 0 else 0.0


@kernel
def interpolated_decay(alpha: float, interpolation: int) -> tuple[float, float]:
    """μ and ν under an assumption about the series between its points (eqs. 8 to 10)."""
    if interpolation == Interpolation.DISCRETE:
        return 1 / (1 + alpha), 1 / (1 + alpha)
    if interpolation == Interpolation.LINEAR and alpha < _SMALL_STEP:
        return decay(alpha)
    mu = math.exp(-alpha)
    if interpolation == Interpolation.LINEAR:
        return mu, (1 - mu) / alpha
    return mu, 1.0 if interpolation == Interpolation.PREVIOUS else mu


@kernel
def iterate(ema: float, before: float, now: float, mu: float, nu: float) -> float:
    """The EMA after its series has gone from `before` to `now` (eq. 6)."""
    return ema + (mu - nu) * (now - before) + (1 - mu) * (now - ema)


@kernel
def push(chain: Array, value: float, mu: float, nu: float) -> None:
    """Give a new value to a chain that holds a series, its EMA, the EMA of that, … (eq. 11)."""
    before, chain[0] = chain[0], value
    for k in range(1, len(chain)):
        before, chain[k] = chain[k], iterate(chain[k], before, chain[k - 1], mu, nu)
