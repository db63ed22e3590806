"""Where a loaded checkpoint meets the live feed: skip the ticks it has seen, and notice a gap."""

import math

import numpy as np

from pipeline.agents.cleaning.slots import PerSlot
from pipeline.compiled import Array, Record, entry_point, kernel
from pipeline.olsen import LONGEST_WAIT, checkpoint
from pipeline.ticks.records import LANES, NO_TIME
from pipeline.ticks.time_text import SECOND
from pipeline.ticks.times import parse_times
from pipeline.wire.messages import JournalEntry

_PATIENCE = 3  # later ticks in a row that end an overlap whose last tick never came


class Seams(PerSlot):
    """An instrument's seam is open from the loading of a checkpoint until the first new tick."""

    dtype = np.dtype(
        [
            ("time", "<i8"),  # the checkpoint's latest stamp
            ("left", "<i8"),  # ticks with that stamp still to be skipped; 0 when the seam is shut
            ("overlaps", "<i8"),
            ("later", "<i8"),
            ("first_values", "<f8", (LANES,)),  # of the first tick with that stamp
        ]
    )

    def follow(self, slot: int, entry: JournalEntry, skew_seconds: float) -> bool:
        """Open the seam at a load, and shut it at a reset. False if the load ends in the future.

        Such a stamp is wrong, and waiting for it would cost every tick until then.
        """
        if entry.action == "reset":
            self.records["left"][slot] = 0
        if entry.action != "load":
            return True
        now = int(parse_times([entry.applied_at])[0])
        newest = math.inf if now == NO_TIME else now + skew_seconds * SECOND
        state = checkpoint.decode(entry.checkpoint or b"")[0][0]
        time, count = int(state["stamps"]["latest"]), int(state["stamps"]["ticks_at_latest"])
        waiting = state["pending"][np.arange(state["settled"], state["serial"]) % LONGEST_WAIT]
        at_time = waiting["values"][waiting["time"] == time]
        first = at_time[0] if len(at_time) >= count > 0 else np.full(LANES, np.inf)
        self.records[slot] = (time, count if time <= newest else 0, 0, 0, first)
        return time <= newest

    def is_open(self, slot: int) -> bool:
        return bool(self.records["left"][slot])

    def foresee(self, slot: int, ticks: Array) -> Array:
        """Which of one instrument's ticks `sift` is going to find new."""
        is_new, before = np.ones(len(ticks), np.bool_), self.records[slot].copy()
        _sift(self.records, ticks, is_new, np.zeros(len(ticks)))
        self.records[slot] = before
        return is_new

    def sift(self, ticks: Array) -> tuple[Array, Array] | None:
        """For each tick, whether it is new, and the seconds of any gap before it.

        None if no seam is open.
        """
        if not self.records["left"].any():
            return None
        is_new, gaps = np.ones(len(ticks), np.bool_), np.zeros(len(ticks))
        _sift(self.records, ticks, is_new, gaps)
        return is_new, gaps


@entry_point
def _sift(seams: Array, ticks: Array, is_new: Array, gaps: Array) -> None:
    for row in range(len(ticks)):
        tick = ticks[row]
        seam = seams[tick.slot]
        if seam.left == 0 or (tick.time == NO_TIME and not seam.overlaps):
            continue
        if tick.time > seam.time and seam.overlaps:
            # It may be one wrong stamp in the middle of the overlap.
            seam.later += 1
            seam.left *= seam.later < _PATIENCE
        elif tick.time > seam.time:
            gaps[row], seam.left = (float(tick.time) - float(seam.time)) / 1e9, 0
        elif tick.time == seam.time and not seam.overlaps and not _is_first(seam, tick):
            seam.left = 0  # the feed begins within that stamp, and its ticks may all be new
        else:
            is_new[row], seam.overlaps, seam.later = False, 1, 0
            seam.left -= tick.time == seam.time


@kernel
def _is_first(seam: Record, tick: Record) -> bool:
    for lane in range(LANES):
        ours, theirs = tick.values[lane], seam.first_values[lane]
        if ours != theirs and not (math.isnan(ours) and math.isnan(theirs)):
            return False
    return True
