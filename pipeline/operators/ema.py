"""The exponential moving average's iteration, on which every other operator stands.

Equation numbers are those of Müller, "Volatility Computed by Time Series Operators at High
Frequency".
"""

import math

import numpy as np

from pipeline.compiled import Record, kernel

AVERAGE = np.dtype([("total", "f8"), ("weight", "f8")], align=True)
"""EMA[z] beside EMA[1]. Their ratio is free of the bias that a first value would leave."""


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
