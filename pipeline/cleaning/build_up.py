"""Ways to start a filter well (section 9.1 of the Olsen paper)."""

from collections.abc import Iterable

import numpy as np
import numpy.typing as npt
import polars as pl

from pipeline.cleaning.packing import Packer
from pipeline.errors import InputError
from pipeline.olsen.statefile import read_state
from pipeline.session.session import FilterSession, Seeds
from pipeline.settings import Settings
from pipeline.ticks.records import NO_TIME, Records, Role
from pipeline.ticks.time_order import FEW_STAMPS, middle_stamp
from pipeline.ticks.times import as_times

FIRST_PASS = 14 * 86_400 * 10**9
"""The shortest build-up that the paper allows, in ns."""


class BuildUp:
    """Finds the ticks before a start time, which train the filter and get no verdict."""

    def __init__(self, start: int) -> None:
        self._start = start
        self._live_slots: set[int] = set()

    def is_live(self, ticks: Records) -> npt.NDArray[np.bool_]:
        """Which ticks get a verdict.

        Once an instrument has started it stays live, so a tick stamped too early is not lost.
        """
        slots, is_due = ticks["slot"], ticks["time"] >= self._start
        had_started = bool(self._live_slots)
        starts = np.full(int(slots.max(initial=0)) + 1, len(ticks))
        np.minimum.at(starts, slots[is_due], np.flatnonzero(is_due))
        starts[[slot for slot in self._live_slots if slot < len(starts)]] = 0
        self._live_slots.update(np.unique(slots[is_due]).tolist())
        has_no_time = (ticks["time"] == NO_TIME) & (had_started | np.logical_or.accumulate(is_due))
        return (np.arange(len(ticks)) >= starts[slots]) | has_no_time


def first_pass(batches: Iterable[pl.DataFrame], settings: Settings) -> Seeds:
    """Learn each instrument's statistics from its first two weeks, to start again with them."""
    session = FilterSession(settings)
    packer, ends = Packer(session), np.zeros(0, np.int64)
    for batch in batches:
        batch = batch.drop_nulls("time")
        ticks = packer.pack(batch)
        if len(ends) < len(session.names):
            firsts = batch.select("time", slot=ticks["slot"]).filter(pl.col("slot") >= len(ends))
            stamps = firsts.group_by("slot").agg(pl.col("time").head(FEW_STAMPS)).sort("slot")
            starts = [middle_stamp(as_times(own)) for own in stamps["time"]]
            ends = np.append(ends, np.minimum(starts, 2**63 - 1 - FIRST_PASS) + FIRST_PASS)
        ticks["role"] = Role.BUILD_UP
        session.process(ticks[ticks["time"] < ends[ticks["slot"]]])
    return session.checkpoints(weak=True).get


def seeds_from(path: str, like: str | None = None) -> Seeds:
    """Seed an instrument from its namesake in a state file, or else from the one it is `like`."""
    checkpoints = read_state(path).checkpoints
    if like is None and len(checkpoints) == 1:
        (like,) = checkpoints

    def seed(name: str) -> bytes:
        if name not in checkpoints and like not in checkpoints:
            known = ", ".join(list(checkpoints)[:10])
            raise InputError(
                f"{path} has no {like or name!r} to learn from; name the one it is like: {known}"
            )
        return checkpoints[name if name in checkpoints else str(like)]

    if like is not None:
        seed(like)
    return seed
