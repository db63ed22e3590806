"""`olsen replay`: send the ticks in files to the raw topic."""

import argparse
import contextlib
import sys
from collections.abc import Iterable

import numpy as np
import polars as pl
from confluent_kafka import KafkaException

from pipeline.agents.checkpoints import latest_in_raw, live_times
from pipeline.agents.stage import Job
from pipeline.cli.kafka_arguments import add_broker, add_partitioner, connect
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.replay import Replay, replay
from pipeline.kafka.topics import raw_names
from pipeline.layout.layout import UNREADABLE
from pipeline.settings import Settings
from pipeline.ticks.time_order import FEW_STAMPS, middle_stamp
from pipeline.ticks.times import format_times
from pipeline.wire.codecs.encoding import Encoding

_BUILD_UP_FRAME = 500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_broker(parser)
    add = parser.add_argument
    add("--topic", metavar="TOPIC", help="which of several raw topics; default: the first")
    add("--build-up", action="store_true", help="only warm the pipeline up, and publish nothing")
    add("--flush", action="store_true", help="have all historical verdicts made final at the end")
    add("--speed", type=float, metavar="X", help="1 is the ticks' own pace; default: full speed")
    add("--frame", type=int, metavar="N", help="ticks to a record; default: one, not as a frame")
    add("--msgpack", action="store_true", help="in place of JSON")
    add("--force", action="store_true", help="even ticks that are older than the live ones")
    add_partitioner(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    if args.speed is not None and not args.speed > 0:
        raise InputError(f"--speed is {args.speed}; give a number above 0")
    if args.frame is not None and not 1 <= args.frame <= settings.limits.frame_ticks:
        raise InputError(f"--frame is {args.frame}; give 1 to {settings.limits.frame_ticks}")
    frame = args.frame or (
        min(_BUILD_UP_FRAME, settings.limits.frame_ticks) if args.build_up else None
    )
    encoding: Encoding = "msgpack" if args.msgpack else "json"
    how = Replay(args.prefix, encoding, frame, args.speed, args.build_up, args.flush, args.topic)
    with open_inputs(args, settings) as reader, connect(args, settings) as cluster:
        if not args.force:
            _refuse_old_ticks(cluster, Job(settings, args.prefix), reader, args.topic)
        tables = (table.drop(UNREADABLE) for table in with_progress(reader))
        sent = replay(cluster, settings, tables, how)
    print(f"Sent {sent:,} ticks", file=sys.stderr)
    if reader.unreadable_rows:
        print(
            f"{reader.unreadable_rows:,} rows went with empty fields, as they could not be read; "
            f"the first: {reader.first_unreadable}",
            file=sys.stderr,
        )


def _refuse_old_ticks(
    cluster: Cluster, job: Job, batches: Iterable[pl.DataFrame], chosen: str | None
) -> None:
    """Behind later ticks they would be rejected, or worse, be taken for the present market."""
    live: dict[str, int] = {}
    with contextlib.suppress(InputError, KafkaException):  # a producer may have no right to read
        # Other raw topics may be ahead, as long as no worker has read them: the merge sees to it.
        topic = cluster.topic(chosen or raw_names(job.prefix, job.settings)[0])
        live = {name: time for name, (_, time) in latest_in_raw(cluster, job, topic).items()}
        live = live_times(cluster, job) | live
    stamps = pl.col("time").to_physical().drop_nulls().head(FEW_STAMPS)
    for ticks in batches if live else ():
        for name, first in ticks.group_by("instrument").agg(stamps).rows():
            if not first or name not in live:
                continue
            time, reached = middle_stamp(np.array(first)), live.pop(name)
            if time < reached:
                ours, theirs = format_times([time, reached])
                raise InputError(
                    f"the ticks of {name!r} begin at {ours}, and its feed has reached {theirs}. "
                    "Nothing was sent; for history use `olsen backfill`, or else give --force"
                )
