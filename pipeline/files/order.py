"""The order in which a table lists its ticks, and turning them into the order of time."""

import bisect
from collections.abc import Iterable, Iterator
from typing import Literal

import polars as pl

from pipeline.files.merge import EARLIEST, KEY, sorted_on_disk
from pipeline.files.spool import Spool

Order = Literal["oldest-first", "newest-first", "unsorted"]

# Rows are in no order if few of them could stand as they are, and the others lie far from their
# places. A feed with late ticks, or with venues whose clocks differ, meets one of these at most.
_MOST_IN_ORDER = 0.55
_LEAST_DISPLACEMENT = 0.1  # of the rows of an instrument; in a shuffle it is a third
_LEAST_STEPS = 10


def find_order(ticks: pl.DataFrame) -> Order:
    """The order that a table's first ticks have."""
    ticks = ticks.drop_nulls("time").with_columns(pl.col("time").to_physical())
    steps = ticks.select(pl.col("time").diff().over("instrument").sign()).to_series()
    back, forward = (steps == -1).sum(), (steps == 1).sum()
    if back > max(4 * forward, 1):
        return "newest-first"
    return "unsorted" if back and _is_unsorted(ticks) else "oldest-first"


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


def _is_unsorted(ticks: pl.DataFrame) -> bool:
    time = pl.col("time")
    distance = (time.rank("ordinal").cast(pl.Int64) - 1 - pl.int_range(pl.len())).abs()
    streams = ticks.group_by(pl.col("^(instrument|origin)$")).agg(
        time, displacement=distance.sum() / pl.len()
    )
    steps = ticks.height - streams.height
    in_order = sum(_longest_rise(times) - 1 for times in streams["time"].to_list())
    is_far = streams["displacement"].sum() > _LEAST_DISPLACEMENT * ticks.height
    return steps >= _LEAST_STEPS and in_order < _MOST_IN_ORDER * steps and is_far


def _longest_rise(times: Iterable[int]) -> int:
    """How many of the times are left if as few as possible go, so that the rest never fall."""
    ends: list[int] = []  # for each length, the least time with which such a run ends
    for time in times:
        place = bisect.bisect_right(ends, time)
        ends[place : place + 1] = [time]
    return len(ends)
