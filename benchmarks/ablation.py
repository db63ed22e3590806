"""What each departure from the paper and each piece of evidence is worth: the scores without it.

A departure is undone by a setting. A piece of evidence is held at its ordinary values, with no new
fit, so its row shows how much the shipped network relies on it.
"""

from typing import Any

import numpy as np

from harness.accuracy import (
    MODES,
    REFEREE_TICKS,
    genuine_tapes,
    harm,
    real_series,
    refereed,
    scores,
)
from harness.tapes import random_tape
from pipeline.compiled import Array
from pipeline.olsen.evidence.features import SUBJECTS
from pipeline.olsen.evidence.network import shipped_model
from pipeline.simulate.planting import plant

_NEVER = 1e12
DEPARTURES: dict[str, dict[str, Any]] = {
    "all the evidence": {"evidence": False},
    "the cap on distrust": {"worst_change": _NEVER},
    "the caps on a move": dict.fromkeys(("move_cap", "rejected_move_cap", "slow_move_cap"), _NEVER),
    "the variance per tick": {"noise_fast_weight": 0, "noise_slow_weight": 0},
    "the cap on a lone move": {"lone_move_cap": _NEVER},
    "the variance of a gap": {"gap_weight": 0},
    "the spread in the variance": {"spread_weight": 0},
    "the habit of quoting wide": {"wide_factor": _NEVER},
    "the pause in a series": {"monotonic_pause_ms": 0},
    "the floor on activity": {"monotonic_least_activity": 1e-12},
    "repeats counted by new prices": {"repeat_patience": _NEVER},
}


def blind_to(subject: str) -> Array:
    """The shipped model, with the figures about one subject held at their ordinary values."""
    model, rows = shipped_model().copy(), np.array(SUBJECTS) == subject
    for mode in model.dtype.names or ():
        network = model[mode][0]
        network["first_bias"] += network["ordinary"][rows] @ network["first"][rows]
        network["first"][rows] = 0
    return model


def main() -> None:
    trials = [plant(random_tape(seed, 20_000), seed, is_genuine=True) for seed in range(12)]
    for seed, frame in enumerate(real_series().values()):
        trials += [refereed(name, frame.head(REFEREE_TICKS), seed) for name in ("paper", "field")]
    tapes = list(genuine_tapes().values()) or [[random_tape(seed, 20_000)] for seed in range(12)]

    cases = {"nothing": ({}, None)} | {name: (own, None) for name, own in DEPARTURES.items()}
    blinded = {f"evidence: {name}": ({}, blind_to(name)) for name in dict.fromkeys(SUBJECTS)}
    print(f"{'without':30}loss in each mode    mean % rejected of true tapes")
    for name, (settings, model) in (cases | blinded).items():
        losses, harms = scores(trials, settings, model), [harm(t, settings, model) for t in tapes]
        figures = [losses[mode]["loss"] for mode in MODES]
        figures += [float(np.mean([each[mode][0] for each in harms])) for mode in MODES]
        print(f"{name:30}" + "".join(f"{figure:9.2f}" for figure in figures), flush=True)


if __name__ == "__main__":
    main()
