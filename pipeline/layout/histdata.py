"""Which clock a file from HistData keeps.

The vendor gives its time as UTC-5 all year. Users have found summer time in its files: New York's
before 2018-12-16, and since then Zurich's, less six hours. The market's weekend tells: it runs from
17:00 to 17:00 on a clock with summer time, and in summer from 16:00 to 16:00 on one without.
"""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.layout.clock import Clock
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import DAY, HOUR, MINUTE
from pipeline.ticks.times import to_utc

_ZURICH_FROM = np.datetime64("2018-12-16", "ns").astype(np.int64)
_FRIDAY, _SUNDAY = 1, 3  # days since a Thursday, as 1970-01-01 was
_LEAST_TICKS = 3


def with_histdata_zone(clock: Clock, batches: Iterable[pl.DataFrame]) -> Clock:
    """Read on until a summer weekend decides. Without one, the vendor's word stands."""
    fixed, votes = replace(clock, zone="UTC-5"), np.zeros(2, int)
    for batch in batches:
        times = clock.read(batch)[0]
        day, minute = times // DAY % 7, times % DAY // MINUTE
        times = times[
            (times != NO_TIME)
            & (minute >= 16 * 60 + 5)
            & (minute < 16 * 60 + 55)
            & np.isin(day, (_FRIDAY, _SUNDAY))
        ]
        if not len(times):
            continue
        is_late = times[0] >= _ZURICH_FROM
        zone, lag = ("Europe/Zurich", 6 * HOUR) if is_late else ("America/New_York", 0)
        is_summer = to_utc(times + lag, zone) == times + 4 * HOUR
        votes += [np.sum(is_summer & (times // DAY % 7 == day)) for day in (_FRIDAY, _SUNDAY)]
        if abs(votes[0] - votes[1]) >= _LEAST_TICKS:
            return replace(clock, zone=zone, lag=lag) if votes[0] > votes[1] else fixed
    return fixed
