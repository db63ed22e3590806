"""Operators on irregularly spaced time series, and the time scales they run on.

The names listed here are public, and `docs/volatility.md` describes them.
"""

from pipeline.operators.algebra import Z
from pipeline.operators.averages import EMA, MA, Delta, MNorm, Volatility
from pipeline.operators.processes import GARCH, HARCH, Return
from pipeline.operators.working_days import working_time

__all__ = [
    "EMA",
    "GARCH",
    "HARCH",
    "MA",
    "Delta",
    "MNorm",
    "Return",
    "Volatility",
    "Z",
    "working_time",
]
