"""`olsen checkpoint`: list, show, export and load the filters' checkpoints."""

import argparse
import dataclasses
import sys
from collections.abc import Iterable
from pathlib import Path

from pipeline.agents.checkpoints import (
    fetch_checkpoints,
    live_times,
    read_checkpoints,
    send_checkpoints,
)
from pipeline.agents.stage import Job
from pipeline.cli.kafka_arguments import add_broker, add_partitioner, connect
from pipeline.errors import InputError
from pipeline.files.output.target import refuse_overwriting
from pipeline.frames.inputs import as_settings
from pipeline.olsen import checkpoint
from pipeline.olsen.statefile import StateFile, join_states, write_state
from pipeline.settings import Settings
from pipeline.storage.provenance import Provenance
from pipeline.ticks.times import format_times

_ACTIONS = {
    "list": "each instrument's next seq, latest tick and size",
    "show": "all that one instrument's filter remembers",
    "export": "write a state file, as for `olsen clean --state-in`",
    "load": "hand state files to the pipeline, whether or not a worker is running",
}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    actions = parser.add_subparsers(dest="action", metavar="ACTION", required=True)
    for name, summary in _ACTIONS.items():
        action = actions.add_parser(name, help=summary, description=summary)
        add = action.add_argument
        if name == "show":
            add("instrument", metavar="INSTRUMENT")
        if name == "export":
            add("-o", "--output", required=True, metavar="OUT")
        if name == "load":
            add("files", nargs="+", type=Path, metavar="FILE", help="or the folder of one date")
            add_partitioner(action)
            add("--force", action="store_true", help="even over a live filter that is further on")
        else:
            add("files", nargs="*", type=Path, metavar="FILE", help="default: the pipeline's own")
        add_broker(action)
        add("--config", metavar="FILE", default=argparse.SUPPRESS, help="settings, as TOML")


def run(args: argparse.Namespace, settings: Settings) -> None:
    job = Job(settings, args.prefix)
    states = read_checkpoints(args.files)
    if states:
        state = join_states(states)
    else:
        with connect(args, settings) as cluster:
            state = fetch_checkpoints(cluster, job)
    checkpoints = dict(sorted(state.checkpoints.items()))

    if args.action == "list":
        _list(checkpoints)
    elif args.action == "show":
        if args.instrument not in checkpoints:
            raise InputError(f"there is no checkpoint of {args.instrument}; `list` names them all")
        print(checkpoint.describe(checkpoints[args.instrument]))
    elif args.action == "export":
        _export(args, state, states.values())
        print(f"Wrote {len(checkpoints):,} checkpoints to {args.output}", file=sys.stderr)
    else:
        with connect(args, settings) as cluster:
            if not args.force:
                _refuse_older(checkpoints, live_times(cluster, job))
            send_checkpoints(cluster, job, checkpoints)
        print(f"Sent {len(checkpoints):,} checkpoints to {job.topic('control')}", file=sys.stderr)
        if state.pending:
            print("`olsen clean --state-in FILE` gives the rows that wait there", file=sys.stderr)


def _export(args: argparse.Namespace, state: StateFile, parts: Iterable[StateFile]) -> None:
    """Write the whole state, with any settings that --config changes."""
    refuse_overwriting(args.output, [args.config])
    if args.config and args.files:
        made_by = Provenance(as_settings(args.config_values, state.settings))
        state = dataclasses.replace(state, made_by=made_by)
    elif state.made_by is None and any(part.made_by for part in parts):
        raise InputError("these states record different settings; give one set with --config")
    write_state(args.output, state)


def _refuse_older(checkpoints: dict[str, bytes], live: dict[str, int]) -> None:
    times = {n: checkpoint.progress(checkpoints[n]).time for n in checkpoints if n in live}
    older = [name for name, time in times.items() if time < live[name]]
    if older:
        ours, theirs = format_times([times[older[0]], live[older[0]]])
        raise InputError(
            f"{len(older):,} of the checkpoints are older than the live state: that of "
            f"{older[0]!r} ends at {ours}, and its filter is at {theirs}. Nothing was loaded; "
            "give --force to set the filters back, or use `olsen backfill` for history"
        )


def _list(checkpoints: dict[str, bytes]) -> None:
    width = max(map(len, ["instrument", *checkpoints]))
    print(f"{'instrument':{width}}  {'next seq':>12}  {'latest tick':30}  bytes")
    for name, saved in checkpoints.items():
        progress = checkpoint.progress(saved)
        shown = name if name.isprintable() else ascii(name)
        latest = format_times([progress.time])[0] or "-"
        print(f"{shown:{width}}  {progress.seq:12}  {latest:30}  {len(saved):5}")
