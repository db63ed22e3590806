"""`olsen compare`: where two runs of `olsen clean` disagree."""

import argparse
import sys

from pipeline.cleaning.saved_verdicts import saved_verdicts
from pipeline.cli.reading import with_progress
from pipeline.cli.topic_inputs import add_topic_arguments, as_files
from pipeline.files import TickReader, write_table
from pipeline.files.output.target import refuse_overwriting
from pipeline.report.comparison import compare
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("a", metavar="A", help="the output of one run")
    add("b", metavar="B", help="that of another, with other settings or in the other mode")
    add("-o", "--output", metavar="OUT", help="write the ticks that they disagree on here")
    add_topic_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    with (
        as_files(args, settings, [args.a, args.b]) as paths,
        TickReader(paths[0]) as a,
        TickReader(paths[1]) as b,
    ):
        for unread in (*a.unread, *b.unread):
            print(unread, file=sys.stderr)
        refuse_overwriting(args.output, [*a.files, *b.files])
        comparison = compare(saved_verdicts(a, with_progress(a)), saved_verdicts(b, b))
    if args.output:
        write_table([comparison.differences], args.output, [args.a, args.b, args.config])
    if args.output != "-":
        print(f"A: {args.a}", f"B: {args.b}", *comparison.lines(), sep="\n")
