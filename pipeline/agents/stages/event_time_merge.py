"""A group's ticks in time order, although its instruments come through different partitions."""

from collections.abc import Sequence

import numpy as np

from pipeline.compiled import Array
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.accepted import ACCEPTED, Accepted, in_time_order, joined, with_prices
from pipeline.ticks.records import NO_TIME

MAX_HELD = 500_000

_FORMAT = "olsen-lineup"
_NEVER = np.iinfo(np.int64).max


class EventTimeMerge:
    """Holds a tick until each other member has sent a later one, or nothing for `wait` seconds.

    Seconds are those of an `Uptime`. Beyond MAX_HELD ticks the oldest wait no longer.
    """

    def __init__(self, members: Sequence[str], wait: float, saved: bytes | None = None) -> None:
        self._members, self._wait = list(members), wait
        self._held, self._arrivals = np.zeros(0, ACCEPTED), np.zeros(0)
        self._latest = np.full(len(members), NO_TIME)
        self._heard = np.full(len(members), -np.inf)
        if saved:
            self._restore(saved)

    def __len__(self) -> int:
        return len(self._held)

    def advance(self, ticks: Array | None, now: float, final: bool = False) -> Array:
        """Take in ACCEPTED ticks, if there are any, and give those that are due; all if `final`."""
        if ticks is not None:
            self._latest[ticks["member"]], self._heard[ticks["member"]] = ticks["time"], now
            self._held = joined([self._held, ticks])
            self._arrivals = np.append(self._arrivals, np.full(len(ticks), now))
        order, times = in_time_order(self._held)
        members, has_waited = self._held["member"][order], self._arrivals[order] + self._wait <= now
        of_the_active = np.where(self._heard + self._wait > now, self._latest, _NEVER)
        is_due = (times < _least_of_others(self._latest)[members]) | (
            has_waited & (times < _least_of_others(of_the_active)[members])
        )
        count = max(np.flatnonzero(is_due | final).max(initial=-1) + 1, len(order) - MAX_HELD)
        due, kept = self._held[order[:count]], order[count:]
        if count:
            self._held, self._arrivals = self._held[kept], self._arrivals[kept]
        return due

    def save(self) -> bytes:
        content = {"members": self._members, "latest": self._latest, "heard": self._heard}
        return pack(_FORMAT, content | {"held": self._held, "arrivals": self._arrivals})

    def _restore(self, saved: bytes) -> None:
        """Take up a saved merge, whose group may have gained or lost members since."""
        stored = unpack(_FORMAT, saved)
        members, held = stored["members"], with_prices(conform(stored["held"], ACCEPTED))
        stays = np.isin(members, self._members)
        self._held = Accepted(members, held).of(self._members)
        self._arrivals = stored["arrivals"][stays[held["member"]]]
        places = [self._members.index(name) for name in members if name in self._members]
        self._latest[places] = stored["latest"][stays]
        self._heard[places] = stored["heard"][stays]


def _least_of_others(times: Array) -> Array:
    return np.where(np.eye(len(times), dtype=bool), _NEVER, times).min(axis=1)
