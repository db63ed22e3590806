"""Arbitrage detection with a robust Kalman filter. Start reading at `detector.py`.

Equation numbers are those of Bolland and Connor, "A Robust Non-Linear Multivariate Kalman Filter
for Arbitrage Identification in High Frequency Data". Rates are logarithms, in basis points.
"""

from pipeline.arbitrage.detector import Detector, Findings

__all__ = ["Detector", "Findings"]
