"""`olsen bars`: bars, with their returns standardised and tested for outliers."""

import argparse
import sys

from pipeline.analytics.accepted import file_source
from pipeline.analytics.bars import BarSeries, with_choices
from pipeline.cli.outputs import add_output_arguments, check_outputs, write_report
from pipeline.cli.reading import (
    add_calendar_argument,
    add_input_arguments,
    open_inputs,
    with_calendar,
    with_progress,
)
from pipeline.files import write_table
from pipeline.report.bars import MAX_SHOWN, BarSummary, bars_page
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_output_arguments(parser, report="also write tables and plots, as one HTML page")
    add = parser.add_argument
    add("--length", metavar="TIME", help="of a bar, from 1s to 1d; by default 5m")
    add("--method", choices=("garch", "realised"), help="the volatility; by default garch")
    add("--past-only", action="store_true", help="judge each tick and bar by earlier ones alone")
    add_calendar_argument(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    check_outputs(args)
    settings = with_choices(with_calendar(args, settings), args.length, args.method)
    with open_inputs(args, settings) as reader:
        source = file_source(reader, with_progress(reader))
        series = BarSeries(source, MAX_SHOWN if args.report else 0, past_only=args.past_only)
    summary = BarSummary()
    write_table(summary.watch(series.tables()), args.output, settings=reader.settings)
    write_report(args, lambda title: bars_page(title, series.studies(), args.past_only))
    print(
        *source.remarks(),
        *summary.lines(series.skipped),
        *series.remarks,
        sep="\n",
        file=sys.stderr,
    )
    if not args.past_only:
        print("The model uses hindsight. For a backtest, use --past-only.", file=sys.stderr)
