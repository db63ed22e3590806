"""The `olsen` command. Each subcommand is a module with `add_arguments` and `run`."""

import argparse
import importlib
import os
import sys
from collections.abc import Sequence

from pipeline.errors import InputError

# Only the chosen command's module is imported, which keeps `olsen --help` quick.
COMMANDS: dict[str, str] = {
    "demo": "see everything at work, on a simulated feed",
    "clean": "judge the ticks in files",
    "report": "show ticks and verdicts in one HTML page",
    "explain": "say why one tick was accepted or rejected",
    "compare": "show where two runs disagree",
    "volatility": "measure volatility and value at risk at every accepted tick",
    "bars": "make bars, standardise their returns and flag outliers",
    "arbitrage": "find ticks that are mispriced against other currency pairs",
    "broker": "run a local Apache Kafka, on loopback",
    "worker": "judge the ticks on Kafka topics",
    "replay": "send the ticks in files to the raw topic",
    "monitor": "watch the pipeline's results on a live page",
    "tail": "print a topic as JSON lines",
    "control": "flush, warn, correct or reset running filters",
    "checkpoint": "list, show, export or load the filters' checkpoints",
}


def main(argv: Sequence[str] | None = None) -> int:
    """Run one command and return its exit code: 2 for bad input or usage."""
    argv = list(sys.argv[1:] if argv is None else argv)
    parser = argparse.ArgumentParser(prog="olsen", description="Clean market ticks.")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)
    for name, summary in COMMANDS.items():
        command = commands.add_parser(name, help=summary, description=summary)
        if argv[:1] == [name]:
            module = importlib.import_module(f"pipeline.cli.{name}")
            module.add_arguments(command)
            command.add_argument("--config", metavar="FILE", help="settings, as TOML")
            command.set_defaults(run=module.run)
    args = parser.parse_args(argv)

    from pipeline.settings import load_settings

    try:
        return args.run(args, load_settings(args.config)) or 0
    except InputError as error:
        print(f"olsen {args.command}: {error}", file=sys.stderr)
        return 2
    except BrokenPipeError:
        # The reader has had enough, as `head` does. Python would complain again at exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 0
    except KeyboardInterrupt:
        return 130
