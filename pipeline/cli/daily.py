"""`olsen daily`: each trading day's realised variance, bipower variation and realised kernel."""

import argparse
import sys
from collections import Counter

from pipeline.analytics.accepted import file_source
from pipeline.analytics.bars import with_choices
from pipeline.analytics.daily import DailyMeasures
from pipeline.cleaning.summary import counted
from pipeline.cli.outputs import add_output_arguments, check_outputs
from pipeline.cli.reading import (
    add_calendar_argument,
    add_input_arguments,
    open_inputs,
    with_calendar,
    with_progress,
)
from pipeline.files import write_table
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser)
    parser.add_argument("--length", metavar="TIME", help="of the returns; by default 5m")
    add_calendar_argument(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    check_outputs(args)
    with open_inputs(
        args, with_choices(with_calendar(args, settings), args.length, None)
    ) as reader:
        source = file_source(reader, with_progress(reader))
        days = DailyMeasures(source)
    write_table([days.table], args.output, settings=reader.settings)
    print(*source.remarks(), f"Days: {days.table.height:,}", sep="\n", file=sys.stderr)
    for words, count in Counter(days.days_in_words.values()).items():
        print(f"  For {counted(count, 'instrument')}, a day is {words}.", file=sys.stderr)
    for line in days.remarks:
        print(line, file=sys.stderr)
