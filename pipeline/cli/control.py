"""`olsen control`: tell running filters something."""

import argparse
import fnmatch
import sys

from pipeline.cli.kafka_arguments import add_broker, connect
from pipeline.kafka.reading import read_sightings
from pipeline.kafka.sending import send_control
from pipeline.settings import Settings
from pipeline.wire.messages import ControlMessage

_ACTIONS = ("flush", "new-definition", "warning", "correction", "reset")


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("action", choices=_ACTIONS, type=lambda action: action.replace("_", "-"))
    add("instrument", metavar="INSTRUMENT", help="a name, or a glob such as 'EUR*'")
    add("--factor", type=float, help="of a warning: prices will be multiplied by it, as in a split")
    add("--level", type=float, help="of a correction: where the market really is")
    add_broker(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    control = ControlMessage(
        args.instrument, args.action.replace("-", "_"), args.factor, args.level
    )
    with connect(args, settings) as cluster:
        cluster.topic(f"{args.prefix}.control")  # a wrong prefix must not pass for success
        send_control(cluster, args.prefix, settings, control)
        names = read_sightings(cluster, args.prefix)
    print(f"Sent. {args.prefix}.journal will show where it took effect.", file=sys.stderr)
    if args.instrument not in names and not fnmatch.filter(names, args.instrument):
        print(f"But no instrument seen so far matches {args.instrument}.", file=sys.stderr)
