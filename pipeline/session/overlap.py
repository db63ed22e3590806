"""Where a loaded checkpoint meets the live feed: skip the ticks it has seen, and notice a gap."""

import math

import numpy as np

from pipeline.compiled import Array, Record, entry_point, kernel
from pipeline.olsen import checkpoint
from pipeline.olsen.state.layout import LONGEST_WAIT
from pipeline.session.slots import PerSlot
from pipeline.ticks.records import LANES, NO_TIME
from pipeline.ticks.time_text import SECOND
from pipeline.ticks.times import parse_times
from pipeline.wire.messages import JournalEntry

_LATER_TICKS = 3  # later ticks in a row that end an overlap whose last tick never came


class BackfillOverlap(PerSlot):
    """Finds the live ticks that a loaded checkpoint has seen already.

    An instrument's overlap is open from the loading of the checkpoint until the first new tick.
    """

    dtype = np.dtype(
        [
            ("time", "<i8"),  # the checkpoint's latest stamp
            ("left", "<i8"),  # ticks with that stamp still to be skipped; 0 when it is closed
            ("overlaps", "<i8"),  # 1 once a tick has been skipped
            ("later", "<i8"),  # ticks in a row, since then, that are later than the checkpoint
            ("first_values", "<f8", (LANES,)),  # of the first tick with that stamp
        ]
    )

    def open(self, slot: int, entry: JournalEntry, skew_seconds: float) -> None:
        """Open the overlap with the checkpoint that a journal entry loads.

        It stays closed if the checkpoint ends in the future. Such a stamp is wrong, and waiting
        for it would cost every tick until then.
        """
        now = int(parse_times([entry.applied_at])[0])
        newest = math.inf if now == NO_TIME else now + skew_seconds * SECOND
        state = checkpoint.decode(entry.checkpoint or b"")[0][0]
        time, count = int(state["stamps"]["latest"]), int(state["stamps"]["ticks_at_latest"])
        waiting = state["pending"][np.arange(state["settled"], state["serial"]) % LONGEST_WAIT]
        at_time = waiting["values"][waiting["time"] == time]
        first = at_time[0] if len(at_time) >= count > 0 else np.full(LANES, np.inf)
        self.records[slot] = (time, count if time <= newest else 0, 0, 0, first)

    def close(self, slot: int) -> None:
        self.records["left"][slot] = 0

    def is_open(self, slot: int) -> bool:
        return bool(self.records["left"][slot])

    def preview(self, slot: int, ticks: Array) -> Array:
        """Which of one instrument's ticks `find_new` is going to find new."""
        is_new, before = np.ones(len(ticks), np.bool_), self.records[slot].copy()
        _find_new(self.records, ticks, is_new, np.zeros(len(ticks)))
        self.records[slot] = before
        return is_new

    def find_new(self, ticks: Array) -> tuple[Array, Array] | None:
        """For each tick, whether it is new, and the seconds of any gap before it.

        None if no overlap is open.
        """
        if not self.records["left"].any():
            return None
        is_new, gaps = np.ones(len(ticks), np.bool_), np.zeros(len(ticks))
        _find_new(self.records, ticks, is_new, gaps)
        return is_new, gaps


@entry_point
def _find_new(overlaps: Array, ticks: Array, is_new: Array, gaps: Array) -> None:
    for row in range(len(ticks)):
        tick = ticks[row]
        overlap = overlaps[tick.slot]
        if overlap.left == 0 or (tick.time == NO_TIME and not overlap.overlaps):
            continue
        if tick.time > overlap.time and overlap.overlaps:
            # It may be one wrong stamp in the middle of the overlap.
            overlap.later += 1
            if overlap.later >= _LATER_TICKS:
                overlap.left = 0
        elif tick.time > overlap.time:
            gaps[row], overlap.left = (float(tick.time) - float(overlap.time)) / 1e9, 0
        elif tick.time == overlap.time and not overlap.overlaps and not _is_first(overlap, tick):
            overlap.left = 0  # the feed begins within that stamp, and its ticks may all be new
        else:
            is_new[row], overlap.overlaps, overlap.later = False, 1, 0
            if tick.time == overlap.time:
                overlap.left -= 1


@kernel
def _is_first(overlap: Record, tick: Record) -> bool:
    for lane in range(LANES):
        ours, theirs = tick.values[lane], overlap.first_values[lane]
        if ours != theirs and not (math.isnan(ours) and math.isnan(theirs)):
            return False
    return True
