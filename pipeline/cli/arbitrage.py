"""`olsen arbitrage`: find ticks that are mispriced against other currency pairs."""

import argparse
import functools
import sys

import polars as pl

from pipeline.analytics.arbitrage import choose_basket, find_arbitrage, summary
from pipeline.cli.outputs import add_output_arguments, check_outputs, write_report
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.files import write_table
from pipeline.report.arbitrage import arbitrage_page
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, report="also plot the results, in one HTML page")
    add = parser.add_argument
    add("--events", metavar="FILE", help="also write the mispriced ticks alone")
    add("--fair", metavar="FILE", help="also write every pair's fair price for each second")
    add("--basket", metavar="NAME", help="which one, if the settings have several")
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    check_outputs(args, args.events, args.fair)
    with open_inputs(args, settings) as reader:
        if reader.has_several_inputs and not reader.has_verdicts:
            reader.add_sources()
        ticks = pl.concat([pl.DataFrame(schema=reader.schema), *with_progress(reader)])
        is_newest_first = reader.order == "newest-first"
    basket = choose_basket(settings, args.basket, ticks)
    outcome = find_arbitrage(ticks, basket, settings, bool(args.fair))

    write = functools.partial(write_table, settings=settings)
    write([outcome.ticks.reverse() if is_newest_first else outcome.ticks], args.output)
    if args.events:
        write([outcome.ticks.filter("mispriced")], args.events)
    if args.fair:
        write([outcome.seconds], args.fair)
    write_report(args, lambda title: arbitrage_page(title, outcome.pairs, outcome.ticks))
    print(*summary(outcome), sep="\n", file=sys.stderr)
    if "decided_at" in ticks.columns:
        print("The input's verdicts used hindsight; the detector adds none.", file=sys.stderr)
