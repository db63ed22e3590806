"""A seeded market with known faults, for the demo, the tests and the benchmarks."""

from pipeline.simulate.market import STYLES, Style, simulate_market
from pipeline.simulate.triangle import simulate_triangle

__all__ = ["STYLES", "Style", "simulate_market", "simulate_triangle"]
