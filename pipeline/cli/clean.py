"""`olsen clean`: judge the ticks in files."""

import argparse
import dataclasses
import signal
import sys

from pipeline.cleaning.clean_files import write_results
from pipeline.cleaning.run import Run, RunOptions
from pipeline.cleaning.state_chain import StateChain
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress, with_recorded
from pipeline.errors import InputError
from pipeline.files.output.target import is_folder, refuse_overwriting
from pipeline.session.journal import JournalReplay, read_journal
from pipeline.session.session import FilterSession
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add(
        "-o",
        "--output",
        metavar="OUT",
        help=".csv, .jsonl, .parquet or FOLDER/; else CSV is printed",
    )
    add(
        "--mode",
        choices=("historical", "realtime"),
        default="historical",
        help="historical, the default, uses hindsight; realtime uses none",
    )
    add("--only-accepted", action="store_true", help="leave the rejected ticks out")
    add("--splits", metavar="FILE", help="a table of splits: time, instrument and factor")

    add = parser.add_argument_group("starting well, and carrying on").add_argument
    add("--from", dest="start", metavar="TIME", help="earlier ticks only build the filter up")
    add("--two-pass", action="store_true", help="learn from the first two weeks, then start again")
    add("--seed-from", metavar="FILE", help="start new instruments with this state's statistics")
    add("--like", metavar="NAME", help="the instrument there for those that have no namesake")
    add("--state-in", metavar="FILE", help="carry on where an earlier run stopped")
    add("--state-out", metavar="FILE", help="save the state, with rows not yet decided")
    add("--weak", action="store_true", help="save only what was learned, and decide all rows")
    add("--journal", metavar="FILE", help="apply a worker's journal, as `olsen tail` prints it")
    add_input_arguments(parser, nargs="*")


def run(args: argparse.Namespace, settings: Settings) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # unwinds, which removes the draft
    if not args.inputs and not args.state_in:
        raise InputError("name the files to clean, or - for standard input")
    given = [*args.inputs, args.config, args.seed_from, args.journal, args.splits]
    refuse_overwriting(args.output, [*given, args.state_in, args.state_out])
    refuse_overwriting(args.state_out, given)
    options = RunOptions(
        **{field.name: getattr(args, field.name) for field in dataclasses.fields(RunOptions)}
    )
    process = (
        JournalReplay(read_journal(args.journal)).process if args.journal else FilterSession.process
    )
    chain = StateChain(args.state_in, args.state_out)
    settings = with_recorded(args, settings, chain.settings, args.state_in)
    with open_inputs(args, settings, earlier=chain.earlier_run) as reader:
        job = Run(
            reader,
            options,
            chain,
            for_folder=is_folder(args.output),
            progress=with_progress,
            process=process,
        )
        summary = write_results(job, args.output, args.only_accepted)
    print(*summary, sep="\n", file=sys.stderr)
