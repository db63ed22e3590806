"""`olsen replay`: send the ticks in files to the raw topic."""

import argparse
import sys

from pipeline.cli.kafka_arguments import add_broker, add_partitioner, connect
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.errors import InputError
from pipeline.files.layout import UNREADABLE
from pipeline.kafka.replay import Replay, replay
from pipeline.settings import Settings
from pipeline.wire.encoding import Encoding

_BUILD_UP_FRAME = 500


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_broker(parser)
    add = parser.add_argument
    add("--build-up", action="store_true", help="only train the filters, and ask for no verdicts")
    add("--flush", action="store_true", help="have all historical verdicts made final at the end")
    add("--speed", type=float, metavar="X", help="1 is the ticks' own pace; default: full speed")
    add("--frame", type=int, metavar="N", help="ticks to a record; default: one, not as a frame")
    add("--msgpack", action="store_true", help="in place of JSON")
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
    how = Replay(args.prefix, encoding, frame, args.speed, args.build_up, args.flush)
    with open_inputs(args, settings) as reader, connect(args, settings) as cluster:
        tables = (table.drop(UNREADABLE) for table in with_progress(reader))
        sent = replay(cluster, settings, tables, how)
    print(f"Sent {sent:,} ticks", file=sys.stderr)
    if reader.unreadable_rows:
        print(
            f"{reader.unreadable_rows:,} rows went with empty fields, as they could not be read; "
            f"the first: {reader.first_unreadable}",
            file=sys.stderr,
        )
