"""Fit the filter's settings to series with known faults, and print the result as TOML.

An evolution strategy starts from the present defaults. Each generation meets other faults, so no
setting can fit one draw. Real series are used where they lie beside the checkout.
"""

import argparse
import sys
from typing import Any

import cma
import numpy as np

from benchmarks.trials import MODES, Trial, average, planted, simulated
from pipeline.compiled import Array
from pipeline.settings.filter import FilterSettings

RANGES = {
    "tolerance": (2, 10),
    "interaction_range": (3, 100),
    "worst_change": (1.5, 10),
    "granule_weight": (1, 4),  # with less, a grid that turns coarser is rejected
    "spread_weight": (0.05, 1.5),
    "volatility_weight": (0.003, 1),
    "noise_fast_ticks": (5, 200),
    "noise_fast_weight": (0.05, 10),
    "noise_slow_ticks": (100, 3000),
    "noise_growth": (0.003, 0.5),
    "move_cap": (4, 100),
    "rejected_move_cap": (2, 100),
    "lone_move_cap": (0.5, 3),  # a larger one lets dense errors blind the filter
    "stirring_move": (0.05, 3),
    "slow_move_cap": (1, 30),
    "level_tolerance": (4, 15),
    "wide_factor": (4, 10),  # with less, a dealer who is only dearer than the rest stands aside
    "window_quotes": (5, 8),  # a larger one costs speed
    "jump_hurdle": (0.02, 4),
    "dilution": (0.002, 0.03),
    "diversity_floor": (0.0005, 0.1),
    "decimal_least_jump": (1, 6),
    "decimal_fit": (0.15, 1.2),
    "repeat_patience": (3, 13),  # a longer one lets a frozen origin outvote a live one
    "repeat_surprise": (0.003, 0.3),
    "repeat_distance": (0.15, 1.5),
    "monotonic_chance": (0.1, 0.25),
    "monotonic_distance": (0.2, 1),
}
LOW, HIGH = np.log(list(RANGES.values())).T
SEEDS = range(1, 9)  # accuracy is reported on others
SIMULATED_WEIGHT = 0.3
FALSE_LIMITS = {"realtime": 0.5, "historical": 0.2}  # %; beyond them a rejection costs double


def settings_at(point: Array) -> dict[str, Any]:
    """The settings at a point of the unit cube, to two digits."""
    values = np.exp(LOW + np.asarray(point) * (HIGH - LOW))
    return {name: float(f"{value:.2g}") for name, value in zip(RANGES, values, strict=True)}


def cost(trials: list[Trial], settings: dict[str, Any]) -> float:
    """The loss in both modes, with a penalty on rejecting too much."""
    scores = [trial.score_filter(settings) for trial in trials]
    means = {mode: average([score[mode] for score in scores]) for mode in MODES if scores}
    return sum(m["loss"] + 10 * max(m["false"] - FALSE_LIMITS[k], 0) for k, m in means.items())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--generations", type=int, default=40)
    parser.add_argument(
        "--step", type=float, default=0.12, help="first step, as a share of a range"
    )
    args = parser.parse_args()

    draws = [(planted(seed, seed % 3 * 35_000), simulated(seed, 25_000)) for seed in SEEDS]
    defaults = np.log([getattr(FilterSettings(), name) for name in RANGES])
    start = np.clip((defaults - LOW) / (HIGH - LOW), 0.01, 0.99)
    options = {"bounds": [0, 1], "popsize": 14, "seed": 1, "verbose": -9}
    search = cma.CMAEvolutionStrategy(start, args.step, options)
    for generation in range(args.generations):
        real, made_up = draws[generation % len(draws)]
        points = search.ask()
        candidates = map(settings_at, points)
        costs = [cost(real, each) + SIMULATED_WEIGHT * cost(made_up, each) for each in candidates]
        search.tell(points, costs)
        print(f"generation {generation}: median cost {np.median(costs):.1f}", file=sys.stderr)
    for name, value in settings_at(search.result.xfavorite).items():
        print(f"{name} = {value}")


if __name__ == "__main__":
    main()
