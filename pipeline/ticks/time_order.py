"""The order of time among streams of ticks, any of whose stamps may be wrong."""

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import MINUTE
from pipeline.ticks.times import Times

FEW_STAMPS = 5

LONGEST_DELAY = 20.0 * MINUTE
"""How far a tick may lie behind other origins'. A wrong time zone is at least half an hour.

The filter accepts one that is further behind only if it has set its time back.
"""


def middle_stamp(times: Times) -> int:
    """Where a stream begins: the median of its first few stamps, since the first may be wrong.

    >>> middle_stamp(np.array([999, 10, NO_TIME, 11, 12, 13, 14]))
    12
    """
    first = np.sort(times[times != NO_TIME][:FEW_STAMPS])
    return int(first[len(first) // 2]) if len(first) else NO_TIME


def merge_keys(times: Times, streams: Array) -> Times:
    """The times by which streams are merged, so that each keeps its own order.

    A tick that is dated after a later one of its stream goes with that one.

    >>> merge_keys(np.array([1, 99, 2, 3]), np.array([0, 0, 1, 0])).tolist()
    [1, 3, 2, 3]
    """
    keys = np.array(times, np.int64)
    _lower_keys(keys, np.array(streams, np.int64), np.full(streams.max(initial=0) + 1, 2**63 - 1))
    return keys


@entry_point
def _lower_keys(keys: Array, streams: Array, least: Array) -> None:
    for row in range(len(keys) - 1, -1, -1):
        keys[row] = least[streams[row]] = min(least[streams[row]], keys[row])
