"""`olsen explain`: why one tick was accepted or rejected."""

import argparse

from pipeline.api.explain import Wanted, explain_tick
from pipeline.api.saved_verdicts import raw_ticks
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_mutually_exclusive_group(required=True).add_argument
    add("--seq", type=int, metavar="N", help="the tick with this seq, of --instrument")
    add("--at", metavar="TIME", help="the first tick at or after this time, of --instrument")
    add("--row", type=int, metavar="N", help="the Nth tick of the input, oldest first, from 1")
    parser.add_argument("--state-in", metavar="FILE", help="the state that the run started from")
    add_input_arguments(parser, instrument="which instrument, or its name if the file has none")


def run(args: argparse.Namespace, settings: Settings) -> None:
    wanted = Wanted(args.instrument, args.row, args.seq, args.at)
    with open_inputs(args, settings, keep_instruments=True) as reader:
        ticks = raw_ticks(reader, with_progress(reader))
        lines = explain_tick(ticks, reader.settings, wanted, args.state_in)
    print(*lines, sep="\n")
