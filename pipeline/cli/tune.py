"""`olsen tune`: find the settings that suit the ticks in files."""

import argparse
import sys

from pipeline.cli.reading import add_input_arguments, open_inputs
from pipeline.files.output.target import refuse_overwriting
from pipeline.quality.tune import tune_ticks
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="-", metavar="OUT", help="the settings file; else it is printed")
    add(
        "--miss-cost",
        type=float,
        default=10.0,
        metavar="N",
        help="how many good ticks you would lose to stop one wrong tick; default: 10",
    )
    add("--mode", choices=("historical", "realtime"), help="to tune for; by default both")
    add("--seed", type=int, default=0, metavar="N", help="of the planted faults")
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    refuse_overwriting(args.output, [*args.inputs, args.config])
    with open_inputs(args, settings) as reader:
        tuning = tune_ticks(reader, settings, args.miss_cost, args.mode, args.seed)
    tuning.save(args.output)
    if args.output != "-":
        print(tuning, f"Wrote {args.output}", sep="\n", file=sys.stderr)
