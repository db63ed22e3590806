"""Feeding recorded ticks to a raw topic, at full speed or at their own pace."""

import time
from collections.abc import Iterable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.sending import Sender, partition_of, send_control
from pipeline.kafka.topics import raw_topics
from pipeline.settings import Settings
from pipeline.settings.families import Families
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import as_times
from pipeline.wire.codecs.encoding import Encoding
from pipeline.wire.messages import ControlMessage
from pipeline.wire.raw.encoder import encode_ticks
from pipeline.wire.records import BUILD_UP, REPLAY, ROLE, Header

_MAX_PAUSE = 5.0  # seconds: nobody wants to sit through a night, or wait for a wrong stamp
_STEP = 0.01  # seconds
_ROWS_AT_ONCE = 50_000


class Replay(NamedTuple):
    """How ticks are sent."""

    prefix: str = "ticks"
    encoding: Encoding = "json"
    frame: int | None = None
    speed: float | None = None
    """Tick time over clock time. None is as fast as can be."""

    build_up: bool = False
    flush: bool = False
    topic: str | None = None
    """One of the raw topics; by default the first."""


def replay(
    cluster: Cluster, settings: Settings, tables: Iterable[pl.DataFrame], how: Replay
) -> int:
    """Send ticks to a raw topic, and return their number once the broker has them all."""
    raw = {topic.name: topic for topic in raw_topics(cluster, how.prefix, settings)}
    if how.topic not in (None, *raw):
        raise InputError(f"{how.topic} is none of the raw topics, which are {', '.join(raw)}")
    topic, sent = raw[how.topic or next(iter(raw))], 0
    headers: list[Header] = [(ROLE, BUILD_UP if how.build_up else REPLAY)]
    parts = (part for table in tables for part in table.iter_slices(_ROWS_AT_ONCE))
    encode = partial(
        encode_ticks, layout=settings.input_for(topic.name), encoding=how.encoding, headers=headers
    )
    families, partitioner = Families(settings), cluster.options.get("partitioner")
    with Sender(cluster) as sender:
        for part in _paced(parts, how.speed) if how.speed else parts:
            for head, ticks in _by_family(part, families):
                if head is None:
                    sender.send(topic.name, encode(ticks, frame=how.frame))
                else:  # a frame would take an instrument's ticks out from among its relatives'
                    partition = partition_of(head, topic.partitions, partitioner)
                    sender.send(topic.name, encode(ticks), partition)
            sent += len(part)
    if how.flush:
        send_control(cluster, how.prefix, settings, ControlMessage("*", "flush"))
    return sent


def _by_family(
    table: pl.DataFrame, families: Families
) -> Iterable[tuple[str | None, pl.DataFrame]]:
    if not families:
        return [(None, table)]
    names = table["instrument"].cast(pl.String).fill_null("")
    heads = {name: families.head(name) for name in names.unique()}
    groups = table.group_by(names.replace_strict(heads, return_dtype=pl.String).alias("\0"))
    return ((head, ticks) for (head,), ticks in groups)


def _paced(tables: Iterable[pl.DataFrame], speed: float) -> Iterator[pl.DataFrame]:
    clock, last = time.monotonic(), np.nan
    for table in tables:
        times = as_times(table["time"])
        seconds = np.where(times == NO_TIME, np.nan, times / 1e9)
        pauses = np.nan_to_num(np.diff(seconds, prepend=last) / speed).clip(0, _MAX_PAUSE)
        due, start = clock + pauses.cumsum(), 0
        while start < len(table):
            stop = int(np.searchsorted(due, time.monotonic(), "right"))
            if stop > start:
                yield table[start:stop]
                start = stop
            time.sleep(_STEP)
        clock, last = due[-1], seconds[-1]
