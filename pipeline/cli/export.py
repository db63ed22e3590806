"""`olsen export`: a result topic as Parquet files, in a folder for each date."""

import argparse
import contextlib
import sys
import time
from pathlib import Path

from confluent_kafka import KafkaException

from pipeline.cli.kafka_arguments import (
    add_broker,
    add_selection,
    connect,
    interrupt_on_sigterm,
    selection_of,
)
from pipeline.errors import InputError
from pipeline.kafka.cluster import cause
from pipeline.settings import Settings
from pipeline.topics.export import Export, open_export


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("topic", metavar="TOPIC", help="such as ticks.historical")
    add(
        "-o",
        "--output",
        type=Path,
        required=True,
        metavar="DIR",
        help="a later run carries on here",
    )
    add_broker(parser, prefix=False)
    add_selection(parser)
    add("-f", "--follow", action="store_true", help="go on as records arrive")
    add("--every", type=float, default=60, metavar="SECONDS", help="with --follow; default: 60")


def run(args: argparse.Namespace, settings: Settings) -> None:
    if not 0 < args.every <= 86_400:
        raise InputError(f"--every is {args.every:g}; give seconds above 0, up to 86400")
    selection = selection_of(args)
    with (
        connect(args, settings) as cluster,
        open_export(cluster, args.topic, args.output, selection, settings.input) as export,
    ):
        _report(export, export.catch_up(), args.output)
        if not args.follow:
            return
        interrupt_on_sigterm()
        with contextlib.suppress(KeyboardInterrupt):
            while True:
                time.sleep(args.every)
                try:
                    rows = export.catch_up()
                    if rows or export.warnings:
                        _report(export, rows, args.output)
                except KafkaException as error:
                    print(f"Waiting for the cluster: {cause(error)}", file=sys.stderr)


def _report(export: Export, rows: int, folder: Path) -> None:
    lines = [f"Wrote {rows:,} rows to {folder}", *export.warnings]
    strays = export.reader.strays
    if strays:
        lines.append(f"Passed over {strays:,} records that hold no result")
    export.warnings, export.reader.strays = [], 0
    print(*lines, sep="\n", file=sys.stderr)
