"""Timing a piece of work beside its baseline."""

import time
from collections.abc import Callable


def best_times(
    *works: Callable[[], object], runs: int = 7, clock: Callable[[], float] = time.perf_counter
) -> list[float]:
    """Each one's shortest time in seconds. They take turns, so a busy spell hits them alike."""
    best = [float("inf")] * len(works)
    for _ in range(runs):
        for k, work in enumerate(works):
            start = clock()
            work()
            best[k] = min(best[k], clock() - start)
    return best
