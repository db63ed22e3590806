"""Local clock times as UTC, including the hour that is repeated when summer time ends."""

from collections.abc import Callable, Iterable

import numpy as np
import numpy.typing as npt

from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import DAY, SECOND
from pipeline.ticks.times import Times, to_utc

_STEP_BACK = 60 * SECOND
"""In the repeated hour, a clock that falls back by more than this has been put back."""

_WEEK = 7 * DAY
_QUARTER_HOUR = 900 * SECOND

Passage = tuple[int, int, bool]
"""A week, the latest clock time seen in its repeated hour, and whether the repeat has begun."""


class LocalClocks:
    """Tells the two passes through a repeated hour apart, by the order of each instrument's ticks.

    It remembers what it has seen, so the result does not depend on how ticks are cut into batches.

    >>> clocks, half_past_two = LocalClocks(), np.datetime64("2024-10-27T02:30", "ns").astype(int)
    >>> stamps = np.array([half_past_two, half_past_two - 600 * SECOND])
    >>> utc = clocks.to_utc(stamps, np.ones(2, bool), "Europe/Zurich", lambda row: "X")
    >>> utc.astype("M8[ns]").astype("M8[m]").astype(str).tolist()
    ['2024-10-27T00:30', '2024-10-27T01:20']
    """

    def __init__(self) -> None:
        self._passages: dict[str, dict[int, tuple[int, bool]]] = {}

    def to_utc(
        self,
        times: Times,
        is_local: npt.NDArray[np.bool_],
        zone: str | None,
        instrument_at: Callable[[int], str],
    ) -> Times:
        """Convert those of the times that named no zone. `instrument_at` is asked for few rows."""
        if zone is None or not is_local.any():
            return times
        first, second = to_utc(times, zone, "earliest"), to_utc(times, zone, "latest")
        utc = np.where(is_local, first, times)
        for row in np.flatnonzero(is_local & (first != second)).tolist():
            time, weeks = int(times[row]), self._passages.setdefault(instrument_at(row), {})
            latest, is_repeat = weeks.get(time // _WEEK, (time, False))
            is_repeat = is_repeat or time < latest - _STEP_BACK
            weeks[time // _WEEK] = max(latest, time), is_repeat
            utc[row] = second[row] if is_repeat else first[row]
        return utc

    def resume(self, instrument: str, latest: int, zone: str | None) -> None:
        """Carry on after a tick whose time in UTC was `latest`, such as a checkpoint's last."""
        if zone is None or latest == NO_TIME:
            return
        clock = latest + np.arange(-14 * 4, 14 * 4 + 1) * _QUARTER_HOUR  # at every zone's offset
        first, second = to_utc(clock, zone, "earliest"), to_utc(clock, zone, "latest")
        for row in np.flatnonzero((first != second) & ((first == latest) | (second == latest))):
            time = int(clock[row])
            self.load(instrument, [(time // _WEEK, time, bool(second[row] == latest))])

    def save(self, instrument: str) -> list[Passage]:
        """What is remembered of one instrument."""
        return [(week, *seen) for week, seen in self._passages.get(instrument, {}).items()]

    def load(self, instrument: str, passages: Iterable[Passage]) -> None:
        """Replace what is remembered of one instrument."""
        self._passages.pop(instrument, None)
        weeks = {week: (latest, is_repeat) for week, latest, is_repeat in passages}
        if weeks:
            self._passages[instrument] = weeks
