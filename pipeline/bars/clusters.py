"""Laurini's two-threshold clusters of extremes, and the MAD test within them (section 2.2)."""

import numpy as np

from pipeline.compiled import Array, entry_point

_MAD_TO_DEVIATION = 1.4826  # for a normal distribution
_REACH = 500  # bars on each side that a test looks at, however long the cluster


def find_clusters(is_extreme: Array, is_calm: Array) -> Array:
    """Each return's cluster, counted from 1, or 0 outside them.

    A cluster starts with an extreme return. Its last is the first that is calm and not extreme.

    >>> extreme, calm = np.array([0, 1, 0, 1, 0, 0, 1], bool), np.array([1, 1, 0, 0, 1, 1, 1], bool)
    >>> find_clusters(extreme, calm).tolist()
    [0, 1, 1, 1, 1, 0, 2]
    """
    places = np.arange(len(is_extreme))
    last_extreme = np.maximum.accumulate(np.where(is_extreme, places, -1))
    last_end = np.maximum.accumulate(np.where(is_calm & ~is_extreme, places, -1))
    carries_on = np.append(False, (last_extreme > last_end)[:-1])
    return np.cumsum(is_extreme & ~carries_on) * (is_extreme | carries_on)


def neighbourhoods(
    tested: Array, clusters: Array, least: int, hindsight: bool
) -> tuple[Array, Array]:
    """The starts and stops of the returns that each tested one is compared with.

    That is its cluster, filled up to `least` returns. Without hindsight none comes after it.
    """
    begun = np.maximum.accumulate(clusters)
    starts = np.maximum(np.searchsorted(begun, clusters[tested]), tested - _REACH)
    if not hindsight:
        return np.maximum(np.minimum(starts, tested + 1 - least), 0), tested + 1
    stops = np.searchsorted(begun, clusters[tested]) + np.bincount(clusters)[clusters[tested]]
    stops = np.minimum(stops, tested + 1 + _REACH)
    lacking = np.maximum(least - (stops - starts), 0)
    return np.maximum(starts - lacking // 2, 0), stops + (lacking + 1) // 2


@entry_point
def mad_scores(values: Array, tested: Array, starts: Array, stops: Array, floor: float) -> Array:
    """How many deviations each tested value lies from the median of its neighbourhood.

    The median absolute deviation of a few values is noisy, and 0 on a coarse grid: hence `floor`.
    """
    scores = np.empty(len(tested))
    for i in range(len(tested)):
        near = values[starts[i] : stops[i]].copy()
        median = np.median(near)
        for k in range(len(near)):
            near[k] = abs(near[k] - median)
        scores[i] = abs(values[tested[i]] - median) / max(
            _MAD_TO_DEVIATION * np.median(near), floor
        )
    return scores
