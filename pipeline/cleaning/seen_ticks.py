"""Refusing ticks that a loaded state is already past, which its filters could only reject."""

import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.session.session import FilterSession
from pipeline.ticks.records import LANES, NO_TIME, Records, Role
from pipeline.ticks.time_text import MINUTE
from pipeline.ticks.times import format_times

_MOST_LATE_TICKS = 50  # that an instrument may begin with; more are no stragglers at the seam
_LEAST_SEAM_TICKS = 5  # of one stamp, that two exports do not both have by chance

_LAST_TICK = np.dtype([("slot", "i4"), ("time", "i8"), ("values", "f8", (LANES,))])


class SeenTicks:
    """Watches a run's ticks for two signs that they do not follow the state that it began with.

    Either they contain an instrument's last ticks again, or too many are older than the state.
    It also keeps each instrument's last two ticks for the next state.
    """

    def __init__(self, session: FilterSession, last_ticks: dict[str, Records], where: str) -> None:
        self._session, self._where = session, where
        slots = range(len(session.names))
        progress = [session.progress(slot) for slot in slots]
        self._reached = np.array([each.time for each in progress], np.int64)
        self._at_last_stamp = np.array([each.ticks_at_time for each in progress], np.int64)
        self._again_at_last_stamp = np.zeros(len(slots), np.int64)
        self._has_passed = self._reached == NO_TIME
        self._late = np.zeros(len(slots), np.int64)
        self._ticks = 0

        self._theirs = np.zeros((len(slots), 2), _LAST_TICK)
        self._theirs["time"] = NO_TIME
        for name, ticks in last_ticks.items():
            own = self._theirs[session.slots[name]]
            own["slot"] = session.slots[name]
            own["time"][: len(ticks)], own["values"][: len(ticks)] = ticks["time"], ticks["values"]
        self._last = self._theirs[self._theirs["time"] != NO_TIME]
        self._is_met = np.zeros(self._theirs.shape, np.bool_)
        # Bars and sampled prices have one row to a stamp, so their last one alone is proof.
        before, last = self._theirs["time"].T
        self._is_met[:, 0] = (last != NO_TIME) & (last % MINUTE == 0) & (before % MINUTE == 0)
        self._is_met[:, 0] &= self._at_last_stamp == 1

    def watch(self, ticks: Records) -> None:
        """Look at TICK records before the filters do."""
        has_time = ticks["time"] != NO_TIME
        is_live = has_time & (ticks["role"] == Role.LIVE)
        self._ticks += int(is_live.sum())
        light = np.zeros(len(ticks), _LAST_TICK)
        for field in ("slot", "time", "values"):
            light[field] = ticks[field]
        of_the_state = light[is_live & (light["slot"] < len(self._reached))]
        self._look_for_last_ticks(of_the_state)
        self._count_late(of_the_state)
        self._last = _last_two(np.concatenate([self._last, light[has_time]]))

    def has_learned_from(self, ticks: Records) -> Array:
        """Which are build-up ticks of a time that the state has been through."""
        reached = np.append(self._reached, NO_TIME).take(ticks["slot"], mode="clip")
        return (ticks["role"] == Role.BUILD_UP) & (reached != NO_TIME) & (ticks["time"] <= reached)

    def finish(self) -> None:
        """Refuse a run that was mostly older than its state, or had all of its last stamp again."""
        is_seam = self._at_last_stamp == self._again_at_last_stamp
        is_seam &= (self._at_last_stamp >= _LEAST_SEAM_TICKS) & self._is_met[:, 1]
        if is_seam.any():
            raise self._refusal(int(is_seam.argmax()), "has seen some of these ticks")
        if self._late.sum() > self._ticks / 2:
            raise self._refusal(int(self._late.argmax()), "is past most of these ticks")

    def last_ticks(self) -> dict[str, Records]:
        """Each instrument's last tick, after the last one that had another stamp."""
        ticks = self._last[np.argsort(self._last["slot"], kind="stable")]
        slots, starts = np.unique(ticks["slot"], return_index=True)
        own = np.split(ticks, starts[1:]) if len(ticks) else []
        return {self._session.names[slot]: each for slot, each in zip(slots, own, strict=True)}

    def _look_for_last_ticks(self, ticks: Records) -> None:
        slots = ticks["slot"]
        np.add.at(self._again_at_last_stamp, slots[ticks["time"] == self._reached[slots]], 1)
        for place in range(2):
            theirs = self._theirs[:, place]
            alike = ticks[ticks["time"] == theirs["time"][ticks["slot"]]]
            values = theirs["values"][alike["slot"]]
            is_equal = (alike["values"] == values) | (np.isnan(alike["values"]) & np.isnan(values))
            self._is_met[alike["slot"][is_equal.all(axis=1)], place] = True
        is_seen = self._is_met.all(axis=1)
        if is_seen.any():
            raise self._refusal(int(is_seen.argmax()), "has seen some of these ticks")

    def _count_late(self, ticks: Records) -> None:
        """Count each instrument's ticks that are older than the state, until a newer one comes."""
        ticks = ticks[~self._has_passed[ticks["slot"]]]
        slots, rows = ticks["slot"], np.arange(len(ticks))
        is_newer = ticks["time"] > self._reached[slots]
        first_newer = np.full(len(self._reached), len(ticks))
        np.minimum.at(first_newer, slots[is_newer], rows[is_newer])
        self._has_passed[slots[is_newer]] = True
        late = ticks[(ticks["time"] < self._reached[slots]) & (rows < first_newer[slots])]
        late_slots, firsts, counts = np.unique(late["slot"], return_index=True, return_counts=True)
        for slot, first, count in zip(late_slots, firsts, counts, strict=True):
            if not self._late[slot] and self._session.may_go_back(slot, late["time"][first]):
                self._has_passed[slot] = True
                continue
            self._late[slot] += count
            if self._late[slot] > _MOST_LATE_TICKS:
                raise self._refusal(slot, "is past these ticks")

    def _refusal(self, slot: int, finding: str) -> InputError:
        name, reached = self._session.names[slot], format_times([self._reached[slot]])[0]
        return InputError(
            f"{self._where} {finding}: it has come to {reached} with {name!r}. "
            "Nothing was written. Start from the state that came before them, or leave them out "
            "with --from TIME"
        )


def _last_two(ticks: Records) -> Records:
    slots, rows = ticks["slot"], np.arange(len(ticks))
    last, before = np.full((2, int(slots.max(initial=0)) + 1), -1)
    np.maximum.at(last, slots, rows)
    has_other_stamp = ticks["time"] != ticks["time"][last[slots]]
    np.maximum.at(before, slots[has_other_stamp], rows[has_other_stamp])
    return ticks[np.concatenate([before[before >= 0], last[last >= 0]])]
