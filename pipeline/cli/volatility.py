"""`olsen volatility`: volatility and value at risk at every accepted tick."""

import argparse
import sys
from collections.abc import Iterator

import polars as pl

from pipeline.analytics.accepted import file_source
from pipeline.analytics.risk import PortfolioTicks
from pipeline.cli.outputs import add_output_arguments, check_outputs, write_report
from pipeline.cli.reading import (
    add_calendar_argument,
    add_input_arguments,
    open_inputs,
    with_calendar,
    with_progress,
)
from pipeline.files import write_table
from pipeline.operators.meters import Meters
from pipeline.report.volatility import Curves
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, report="also plot the results, in one HTML page")
    parser.add_argument(
        "--risk", metavar="FILE", help="also write the value at risk of the settings' portfolios"
    )
    add_calendar_argument(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    check_outputs(args, args.risk)
    settings = with_calendar(args, settings)
    meters, curves = Meters(settings), Curves()
    books = PortfolioTicks(settings) if args.risk else None
    with open_inputs(args, settings) as reader:
        source = file_source(reader, with_progress(reader))

        def measured() -> Iterator[pl.DataFrame]:
            for accepted in source.series():
                if books:
                    books.add(accepted)
                yield meters.measure(accepted)

        write_table(curves.watch(measured(), "instrument"), args.output, settings=settings)
    if books:
        write_table(curves.watch(books.rows(), "portfolio"), args.risk, settings=settings)
    write_report(args, curves.page)
    print(*source.remarks(), *curves.summary(), sep="\n", file=sys.stderr)
    if source.used_hindsight:
        print("The input's verdicts used hindsight; the volatility adds none.", file=sys.stderr)
