"""`olsen report`: one self-contained page that shows what was rejected."""

import argparse
import sys
from pathlib import Path

from pipeline.api.saved_verdicts import verdicts_of
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.files import atomic_file
from pipeline.report.report import report_page
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("-o", "--output", default="report.html", metavar="OUT", help="by default report.html")
    add(
        "--mode",
        choices=("historical", "realtime"),
        help="for plain ticks, which are cleaned on the way; by default historical",
    )
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    title = Path(args.inputs[0]).name + f" and {len(args.inputs) - 1} more" * (len(args.inputs) > 1)
    with (
        open_inputs(args, settings) as reader,
        atomic_file(args.output, [*args.inputs, args.config]) as file,
    ):
        file.write(report_page(title, verdicts_of(reader, with_progress(reader), args.mode)))
    print(f"Wrote {args.output}", file=sys.stderr)
