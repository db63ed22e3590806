"""Streams of ticks merged by time, with one batch of each open stream in memory.

Each row gets a key that never falls: its time, unless that is wild or out of order. So a stream
keeps its own order, and one wrong stamp neither holds it back nor sends it ahead of the others.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from pipeline.files.spool import Extent, Spool
from pipeline.layout.table import coalesce

KEY = "\0key"
EARLIEST = -(2**63)

_LOOK_AHEAD = 200  # rows; a stamp is wild if it is later than most of those that follow it
_RUN_ROWS, _CHUNK_ROWS = 1 << 20, 1 << 13
_BATCH_ROWS = 1 << 15


class Stream(NamedTuple):
    """`open` gives batches with a KEY. It is called only once the merge has come to `start`."""

    start: int
    open: Callable[[], Iterator[pl.DataFrame]]


def merged(streams: Sequence[Stream]) -> Iterator[pl.DataFrame]:
    """All rows in the order of their keys. Among equal keys, the earlier stream comes first."""
    return coalesce(_merge(streams), _BATCH_ROWS)


def keyed(batches: Iterable[pl.DataFrame], by_instrument: bool = False) -> Iterator[pl.DataFrame]:
    """Add the KEY: of the whole stream, or of each instrument's rows."""
    group = "instrument" if by_instrument else None
    held: pl.DataFrame | None = None
    latest = pl.DataFrame(schema={"instrument": pl.String, KEY: pl.Int64})
    for batch in batches:
        rows = batch if held is None else pl.concat([held, batch])
        done, held = _with_keys(rows, latest, group).head(-_LOOK_AHEAD), rows.tail(_LOOK_AHEAD)
        if done.height:
            latest = pl.concat([latest, done.select(latest.columns)])
            latest = latest.unique(group, keep="last") if group else latest.tail(1)
            yield done
    if held is not None and held.height:
        yield _with_keys(held, latest, group)


def sorted_on_disk(batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
    """All rows in the order of their KEY, and among equal keys as they came."""
    spool, runs = Spool(), []

    def stream(start: int, extents: list[Extent]) -> Stream:
        return Stream(start, lambda: map(spool.get_frame, extents))

    try:
        for run in coalesce((batch for batch in batches if batch.height), _RUN_ROWS):
            run = run.sort(KEY, maintain_order=True)
            extents = [spool.put_frame(chunk) for chunk in run.iter_slices(_CHUNK_ROWS)]
            runs.append(stream(run[KEY][0], extents))
        yield from merged(runs)
    finally:
        spool.close()


def _with_keys(rows: pl.DataFrame, latest: pl.DataFrame, group: str | None) -> pl.DataFrame:
    time = pl.col("time").to_physical()
    floor = latest[KEY][-1] if latest.height else EARLIEST
    if not group and not rows["time"].has_nulls() and rows["time"].is_sorted():
        return rows.with_columns(time.clip(floor).alias(KEY))
    # In seconds, since a median is a float.
    seconds = time // 10**9
    coming = (
        seconds.reverse().rolling_quantile(0.5, "higher", _LOOK_AHEAD + 1, min_samples=1).reverse()
    )
    key = pl.when(seconds <= coming).then(time).fill_null(EARLIEST).cum_max()
    if not group:
        return rows.with_columns(key.clip(floor).alias(KEY))
    floors = pl.col(group).replace_strict(
        latest[group], latest[KEY], default=EARLIEST, return_dtype=pl.Int64
    )
    return rows.with_columns(pl.max_horizontal(key.over(group), floors).alias(KEY))


def _merge(streams: Sequence[Stream]) -> Iterator[pl.DataFrame]:
    waiting = sorted(((each.start, rank) for rank, each in enumerate(streams)), reverse=True)
    sources: dict[int, Iterator[pl.DataFrame]] = {}
    heads: dict[int, pl.DataFrame] = {}

    def refill(rank: int) -> None:
        batch = next(sources[rank], None)
        if batch is None:
            del sources[rank]
            heads.pop(rank, None)
        else:
            heads[rank] = batch

    while heads or waiting:
        # No row can yet come that precedes this key of this stream.
        limit, limiting = min(
            [*((head[KEY][-1], rank) for rank, head in heads.items()), *waiting[-1:]]
        )
        due = []
        for rank, head in sorted(heads.items()):
            count = head[KEY].search_sorted(limit, "right" if rank <= limiting else "left")
            if count:
                due.append(head[:count])
            heads[rank] = head[count:]
        if due:
            yield due[0] if len(due) == 1 else pl.concat(due).sort(KEY, maintain_order=True)
        if limiting not in sources:
            waiting.pop()
            sources[limiting] = streams[limiting].open()
        refill(limiting)
