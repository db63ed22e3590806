"""The fitted network, which turns a row of evidence into trust capital.

There is one for real time and one for hindsight, each with two hidden layers. Their weights are in
`weights.json`, which `python -m benchmarks.fit` writes.
"""

import functools
import json
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.evidence.features import HINDSIGHT_FIGURES, SUBJECTS

WEIGHTS = Path(__file__).with_name("weights.json")
FIRST, SECOND = 96, 32  # units in the hidden layers

NETWORK = np.dtype(
    [
        ("first", "f4", (HINDSIGHT_FIGURES, FIRST)),  # the real-time network uses the first rows
        ("first_bias", "f4", FIRST),
        ("second", "f4", (FIRST, SECOND)),
        ("second_bias", "f4", SECOND),
        ("last", "f4", SECOND),
        ("last_bias", "f4"),
        ("ordinary", "f4", HINDSIGHT_FIGURES),  # the mean row of good values, for explanations
    ]
)
MODEL = np.dtype([("realtime", NETWORK), ("hindsight", NETWORK)])


@functools.cache
def shipped_model() -> Array:
    """The MODEL record that comes with the package, in an array."""
    return to_model(json.loads(WEIGHTS.read_text()))


def to_model(weights: Mapping[str, Mapping[str, Any]]) -> Array:
    """A MODEL record from each network's arrays, by name."""
    model = np.zeros(1, MODEL)
    for mode, network in weights.items():
        for name, values in network.items():
            used: Any = (0, *map(slice, np.shape(values)))
            model[mode][name][used] = values
    return model


@kernel
def weigh(network: Record, count: int, work: Record) -> float:
    """The trust that the first `count` of `work.figures` deserve: half their log-odds."""
    _layer(work.figures, count, network.first, network.first_bias, work.first)
    _layer(work.first, FIRST, network.second, network.second_bias, work.second)
    trust = float(network.last_bias)
    for k in range(SECOND):
        trust += float(work.second[k]) * network.last[k]
    return trust


@kernel
def _layer(inputs: Array, count: int, weights: Array, bias: Array, out: Array) -> None:
    """Each sum is taken in one fixed order, so that every processor gives the same bits."""
    for j in range(len(out)):
        out[j] = bias[j]
    for i in range(count):
        value = inputs[i]
        if value != 0:
            for j in range(len(out)):
                out[j] += np.float32(value * weights[i, j])
    for j in range(len(out)):
        out[j] = max(out[j], np.float32(0))


def trust_terms(network: Record, figures: Array) -> dict[str, float]:
    """Terms that add up to the trust that a row of figures gets.

    "prior" is the trust of an ordinary good value. Each other term is a subject's Shapley value:
    how the trust changes when its figures replace the ordinary ones, averaged over all orders.
    """
    subjects = list(dict.fromkeys(SUBJECTS))
    count = len(subjects)
    bits = np.array([1 << subjects.index(name) for name in SUBJECTS[: len(figures)]])
    subsets = np.arange(2**count)
    rows = np.where(subsets[:, None] & bits, figures, network["ordinary"][: len(figures)])
    hidden = np.maximum(rows @ network["first"][: len(figures)] + network["first_bias"], 0)
    hidden = np.maximum(hidden @ network["second"] + network["second_bias"], 0)
    trusts = (hidden @ network["last"] + network["last_bias"]).astype(float)

    terms = {"prior": float(trusts[0])}
    for k, subject in enumerate(subjects):
        without = subsets[subsets & (1 << k) == 0]
        orders = [count * math.comb(count - 1, size) for size in np.bitwise_count(without).tolist()]
        terms[subject] = float(np.sum((trusts[without | (1 << k)] - trusts[without]) / orders))
    return terms
