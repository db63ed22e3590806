"""`olsen explain`: why one tick was accepted or rejected."""

import argparse
import sys
from pathlib import Path

from pipeline.cleaning.explain import explain_saved_tick, explain_tick
from pipeline.cleaning.saved_run import Wanted, find_saved_tick
from pipeline.cleaning.saved_verdicts import raw_ticks, with_runs
from pipeline.cleaning.state_chain import StateChain
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress, with_recorded
from pipeline.errors import InputError
from pipeline.files.reader import TABLE
from pipeline.layout.table import Table
from pipeline.settings import Settings
from pipeline.ticks.times import given_time
from pipeline.version import __version__


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--seq", type=int, metavar="N", help="the tick with this seq, of --instrument")
    add(
        "--at",
        "--time",
        metavar="TIME",
        help="the first tick at or after this time, of --instrument",
    )
    add("--row", type=int, metavar="N", help="the Nth tick of the input, oldest first, from 1")
    add(
        "--run",
        dest="run_id",
        metavar="RUN",
        help="in results of several runs: its run_id, or its file",
    )
    add("--state-in", metavar="FILE", help="the state that the run started from")
    add_input_arguments(parser, "*", "which instrument, or its name if the file has none")
    add = parser.add_argument_group("a live tick, in place of one in a file").add_argument
    add("--broker", metavar="HOST:PORT", help="of the pipeline that judged it")
    add("--prefix", default="ticks", help="of the pipeline's topics; default: %(default)s")
    add("--checkpoints", type=Path, metavar="DIR", help="the workers' dated checkpoints")


def run(args: argparse.Namespace, settings: Settings) -> int:
    if bool(args.broker) == bool(args.inputs):
        raise InputError("name the files that hold the tick, or give --broker for a live one")
    if (args.row is None) == (args.seq is None and args.at is None):
        raise InputError("say which tick: by --seq N, --at TIME or both, or else by --row N")
    if args.broker:
        return _explain_live(args, settings)
    chain = StateChain(args.state_in, None)
    settings = with_recorded(args, settings, chain.settings, args.state_in)
    with open_inputs(args, settings, keep_instruments=True, earlier=chain.earlier_run) as reader:
        zone = reader.settings.input.time_zone
        at = None if args.at is None else given_time(args.at, "--at", zone)
        wanted = Wanted(args.instrument, args.row, args.seq, at, args.run_id)
        ticks = raw_ticks(reader, with_runs(reader, with_progress))
        if reader.has_verdicts:
            tick = find_saved_tick(ticks, wanted)
            own = _settings_of_the_run(args, reader.tables[tick.row[TABLE]]) or reader.settings
            again = raw_ticks(reader, with_runs(reader, with_progress))
            lines = explain_saved_tick(again, own, tick, chain)
        elif args.run_id:
            raise InputError("--run chooses among results, and these are plain ticks")
        else:
            lines = explain_tick(ticks, reader.settings, wanted, chain)
    print(*lines, sep="\n")
    return 0


def _explain_live(args: argparse.Namespace, settings: Settings) -> int:
    """Explain a tick on Kafka. The exit code is 1 if its verdict could not be reproduced."""
    # Kafka's clients take a while to import.
    from pipeline.agents.stage import Job
    from pipeline.cli.kafka_arguments import connect, moment
    from pipeline.topics.explain import explain_live

    if args.instrument is None or args.row is not None:
        raise InputError("a live tick needs --instrument NAME, and --seq N or --time TIME")
    wanted = args.instrument, args.seq, moment(args.at, "--time")
    with connect(args, settings) as cluster:
        found = explain_live(cluster, Job(settings, args.prefix), *wanted, args.checkpoints)
    print(*found.lines, sep="\n")
    return 0 if found.is_reproduced else 1


def _settings_of_the_run(args: argparse.Namespace, results: Table) -> Settings | None:
    """The settings that the results record, unless --config gives others."""
    made_by = results.made_by
    if made_by is None or args.config:
        return None
    remark = f"Using the settings that {results.name} records."
    if made_by.version != __version__:
        remark += f" It was made by olsen {made_by.version}, and this is {__version__}."
    print(remark, file=sys.stderr)
    return made_by.settings
