"""Whether the pipeline keeps up, judged by its lag and by the age of its last verdict."""

from collections import deque
from collections.abc import Mapping
from typing import Any, NamedTuple

STALLED_SECONDS = 10.0
"""Records have waited this long on a partition, and no worker has committed any."""

BEHIND_SECONDS = 30.0
"""The oldest record that waits came this long ago."""

QUIET_SECONDS = 60.0
"""No verdict for this long, although nothing waits."""

UNCHECKED_SECONDS = 10.0
"""The monitor's own last look at the broker is this old."""

Partition = tuple[str, int]


class Offsets(NamedTuple):
    """Of one raw partition: the next offset that the workers will commit, and its end."""

    done: int
    end: int


class Health:
    """Takes one reading of the raw partitions after another. Times are seconds since 1970."""

    def __init__(self, now: float) -> None:
        self.trouble: str | None = None
        self._checked_at, self._started_at = now, now
        self._offsets: dict[Partition, Offsets] = {}
        self._stalled_since: dict[Partition, float] = {}
        self._history: deque[tuple[float, dict[Partition, Offsets]]] = deque(maxlen=64)

    def check(self, offsets: Mapping[Partition, Offsets], now: float) -> None:
        """Note a reading."""
        stalled_since = {}
        for place, (done, end) in offsets.items():
            has_moved = place in self._offsets and done != self._offsets[place].done
            if done < end:
                stalled_since[place] = now if has_moved else self._stalled_since.get(place, now)
        self._stalled_since = stalled_since
        self._offsets, self._checked_at, self.trouble = dict(offsets), now, None
        self._history.append((now, self._offsets))

    def view(self, last_verdict_at: float | None, now: float) -> dict[str, Any]:
        """The lag in records, the last verdict's age in seconds, and a warning if one is due."""
        lag = sum(max(end - done, 0) for done, end in self._offsets.values())
        age = None if last_verdict_at is None else max(now - last_verdict_at, 0)
        warning = self.trouble or self._warning(lag, age, now)
        return {"lag": lag if self._offsets else None, "verdictAge": age, "trouble": warning}

    def _warning(self, lag: int, age: float | None, now: float) -> str | None:
        if now - self._checked_at > UNCHECKED_SECONDS:
            return f"The broker does not answer: no reply for {now - self._checked_at:.0f} s."
        stalled = [at for at in self._stalled_since.values() if now - at > STALLED_SECONDS]
        if stalled:
            return (
                f"{lag:,} records wait, and on {len(stalled)} of {len(self._offsets)} partitions "
                f"no worker has taken one for {now - max(stalled):.0f} s. Is a worker running?"
            )
        for then, earlier in list(self._history):
            ends = (earlier.get(place, own).end > own.done for place, own in self._offsets.items())
            if now - then > BEHIND_SECONDS and lag and any(ends):
                return f"The workers are over {BEHIND_SECONDS:.0f} s behind: {lag:,} records wait."
        quiet = now - self._started_at if age is None else age
        if quiet > QUIET_SECONDS and not lag:
            return (
                f"No verdict has come for {quiet / 60:.0f} min, and no record waits. "
                "Either the market is closed or the feed has stopped."
            )
        return None
