"""`olsen score`: how well the ticks in files are cleaned."""

import argparse

from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.files import write_table
from pipeline.files.output.target import refuse_overwriting
from pipeline.quality.score import score_ticks
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", help="also write the sizes that are caught, as a table")
    add("--seed", type=int, default=0, metavar="N", help="of the planted faults")
    add_input_arguments(parser, instrument="whose ticks to plant in; by default the busiest's")


def run(args: argparse.Namespace, settings: Settings) -> None:
    refuse_overwriting(args.output, [*args.inputs, args.config])
    with open_inputs(args, settings, keep_instruments=True) as reader:
        score = score_ticks(reader, args.instrument, args.seed, with_progress)
    if args.output:
        write_table([score.sizes], args.output, settings=settings)
    if args.output != "-":
        print(score)
