"""Sizes of returns that outliers do not inflate. Unchanged prices do not deflate them either."""

import math

import numpy as np

from pipeline.compiled import Array

_QUANTILE, _NORMAL_QUANTILE = 0.9, 1.645  # of |z|
_REACH = 24  # bars on each side that make a local deviation


def deviation(values: Array, limit: float) -> float:
    """The root mean square of the values that are neither 0 nor beyond `limit` deviations."""
    sizes = np.abs(values[values != 0])
    rough = np.quantile(sizes, _QUANTILE) / _NORMAL_QUANTILE
    return math.sqrt(np.mean(sizes[sizes <= max(limit, _NORMAL_QUANTILE) * rough] ** 2))


def local_deviation(values: Array, is_usable: Array) -> Array:
    """For each value, the deviation of its usable neighbours, from their mean size."""
    counts = (is_usable & (values != 0)).astype(float)
    sizes = np.abs(values) * counts

    def of_neighbours(terms: Array) -> Array:
        running = np.pad(terms, (_REACH + 1, _REACH)).cumsum()
        return running[2 * _REACH + 1 :] - running[: len(terms)] - terms

    # The overall mean counts as one more neighbour, so that there always is one.
    mean_size = (of_neighbours(sizes) + sizes.sum() / counts.sum()) / (of_neighbours(counts) + 1)
    return mean_size * math.sqrt(math.pi / 2)
