"""A seeded market with known faults, for the demo, the tests and the benchmarks."""

from pipeline.simulate.market import STYLES, Style, simulate_market

__all__ = ["STYLES", "Style", "simulate_market"]
