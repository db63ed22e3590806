"""The order in which a table lists its ticks, and turning them into the order of time."""

import bisect
from collections.abc import Iterable, Iterator
from typing import Literal

import polars as pl

from pipeline.files.merge import EARLIEST, KEY, sorted_on_disk
from pipeline.files.spool import Spool

Order = Literal["oldest-first", "newest-first", "unsorted"]

_LEAST_STEPS = 10
_LEAST_SHARE_BACK = 0.3  # of the steps from one stamp to the next; in a shuffle it is a half


def find_order(ticks: pl.DataFrame) -> Order:
    """The order that a table's first ticks have."""
    ticks = ticks.drop_nulls("time").with_columns(pl.col("time").to_physical())
    steps = ticks.select(pl.col("time").diff().over("instrument").sign()).to_series()
    back, forward = int((steps == -1).sum()), int((steps == 1).sum())
    if back > max(4 * forward, 1):
        return "newest-first"
    goes_back = back + forward >= _LEAST_STEPS and back > _LEAST_SHARE_BACK * (back + forward)
    return "unsorted" if goes_back and _is_shuffled(ticks) else "oldest-first"


def backwards(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """All rows in reverse order, with one batch in memory at a time."""
    spool = Spool()
    try:
        for extent in reversed([spool.put_frame(batch) for batch in batches]):
            yield spool.get_frame(extent).reverse()
    finally:
        spool.close()


def sorted_by(batches: Iterable[pl.DataFrame], key: pl.Expr) -> Iterator[pl.DataFrame]:
    """All rows by an integer, with those that lack it first. Equal ones keep their order."""
    keyed = (batch.with_columns(key.fill_null(EARLIEST).alias(KEY)) for batch in batches)
    for batch in sorted_on_disk(keyed):
        yield batch.drop(KEY)


def _is_shuffled(ticks: pl.DataFrame) -> bool:
    """Whether hardly more rows stand in order than would by chance.

    In a shuffle of n stamps that is about 2√n, plus any that are equal. In a feed with jitter or
    with several clocks it grows as n does.
    """
    time = pl.col("time")
    streams = ticks.group_by("instrument").agg(
        time, by_chance=3 * pl.len().sqrt() + time.unique_counts().max()
    )
    return sum(map(_longest_rise, streams["time"].to_list())) <= streams["by_chance"].sum()


def _longest_rise(times: Iterable[int]) -> int:
    """How many of the times are left if as few as possible go, so that the rest never fall."""
    ends: list[int] = []  # for each length, the least time with which such a run ends
    for time in times:
        place = bisect.bisect_right(ends, time)
        ends[place : place + 1] = [time]
    return len(ends)
