"""`olsen demo`: everything, on a simulated feed."""

import argparse
import sys

from pipeline.cli.kafka_arguments import interrupt_on_sigterm
from pipeline.demo.run import run_demo
from pipeline.errors import InputError
from pipeline.settings import Settings

_FEWEST, _MOST = 4000, 2_000_000


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--seed", type=int, default=1, metavar="N", help="of the simulated market")
    parser.add_argument("--ticks", type=int, default=40_000, metavar="N", help="default: 40000")


def run(args: argparse.Namespace, settings: Settings) -> None:
    if not _FEWEST <= args.ticks <= _MOST or args.seed < 0:
        raise InputError(f"give --ticks from {_FEWEST} to {_MOST}, and a --seed of 0 or more")
    interrupt_on_sigterm()
    live = sys.stdin.isatty() and sys.stdout.isatty()
    for lines in run_demo(settings, args.config, args.seed, args.ticks, live):
        print("", *lines, sep="\n", flush=True)
