"""`olsen arbitrage`: find ticks that are mispriced against other currency pairs."""

import argparse
import sys

import polars as pl

from pipeline.api.arbitrage import choose_basket, find_arbitrage, summary
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.files import atomic_file, write_table
from pipeline.files.target import refuse_overwriting
from pipeline.report.arbitrage import arbitrage_page
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", metavar="OUT", help=".csv, .jsonl or .parquet; else CSV is printed")
    add("--events", metavar="FILE", help="also write the mispriced ticks alone")
    add("--fair", metavar="FILE", help="also write every pair's fair price for each second")
    add("--plot", metavar="FILE", help="also write an HTML page of plots")
    add("--basket", metavar="NAME", help="which one, if the settings have several")
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    targets = [args.output, args.events, args.fair, args.plot]
    for number, target in enumerate(targets):
        refuse_overwriting(target, [*args.inputs, args.config, *targets[:number]])
    with open_inputs(args, settings) as reader:
        ticks = pl.concat([pl.DataFrame(schema=reader.schema), *with_progress(reader)])
        is_newest_first = reader.is_newest_first
    outcome = find_arbitrage(ticks, choose_basket(settings, args.basket, ticks), bool(args.fair))

    write_table([outcome.ticks.reverse() if is_newest_first else outcome.ticks], args.output)
    if args.events:
        write_table([outcome.ticks.filter("mispriced")], args.events)
    if args.fair:
        write_table([outcome.seconds], args.fair)
    if args.plot:
        with atomic_file(args.plot) as file:
            file.write(arbitrage_page("Arbitrage", outcome.pairs, outcome.ticks))
    print(*summary(outcome), sep="\n", file=sys.stderr)
