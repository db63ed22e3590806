"""Result topics in place of files, for the commands that read verdicts."""

import argparse
import contextlib
from collections.abc import Iterator, Sequence

from pipeline.errors import InputError
from pipeline.settings import Settings


def add_topic_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading result topics in place of files").add_argument
    add("--broker", metavar="HOST:PORT", help="the inputs are topics, such as ticks.historical")
    add("--from", dest="start", metavar="TIME", help="only ticks of this time and later")
    add("--until", metavar="TIME", help="only ticks before this time")


@contextlib.contextmanager
def as_files(
    args: argparse.Namespace, settings: Settings, inputs: Sequence[str]
) -> Iterator[list[str]]:
    """The inputs' paths. With --broker, each is a topic that is copied to a file for a while."""
    if not args.broker:
        if args.start or args.until:
            raise InputError("--from and --until choose among a topic's ticks; add --broker")
        yield list(inputs)
        return
    # Kafka's clients take a while to import.
    from pipeline.cli.kafka_arguments import connect, moment
    from pipeline.kafka.selection import Selection
    from pipeline.topics.tables import topic_as_file

    names = [args.instrument] if getattr(args, "instrument", None) else []
    args.instrument = None  # it has chosen the rows, and must not rename them
    chosen = Selection(names, moment(args.start, "--from"), moment(args.until, "--until"))
    with contextlib.ExitStack() as copies:
        with connect(args, settings) as cluster:
            paths = [
                copies.enter_context(topic_as_file(cluster, name, chosen, settings.input))
                for name in inputs
            ]
        yield list(map(str, paths))
