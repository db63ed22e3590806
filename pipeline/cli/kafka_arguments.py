"""What the commands that talk to Kafka have in common."""

import argparse
import contextlib
import signal
from collections.abc import Iterator

from confluent_kafka import KafkaException

from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster, cause
from pipeline.kafka.selection import Selection
from pipeline.kafka.sending import PARTITIONERS
from pipeline.kafka.topics import check_prefix
from pipeline.settings import Settings
from pipeline.ticks.times import parse_times


def add_broker(parser: argparse.ArgumentParser, prefix: bool = True) -> None:
    parser.add_argument(
        "--broker", default="127.0.0.1:9092", metavar="HOST:PORT", help="default: %(default)s"
    )
    if prefix:
        parser.add_argument(
            "--prefix", default="ticks", help="of the pipeline's topics; default: %(default)s"
        )


def add_partitioner(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--partitioner",
        choices=PARTITIONERS,
        help="hash instruments as the live producer does; default: librdkafka",
    )


def add_selection(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("--instrument", action="append", default=[], metavar="NAME", help="or a glob; repeatable")
    add("--from", dest="start", metavar="TIME", help="only ticks of this time and later")
    add("--until", metavar="TIME", help="only ticks before this time")


def selection_of(args: argparse.Namespace) -> Selection:
    return Selection(args.instrument, moment(args.start, "--from"), moment(args.until, "--until"))


def moment(text: str | None, flag: str) -> int | None:
    """A flag's time, in ns."""
    if text is None:
        return None
    time = int(parse_times([text])[0])
    if time < 0:
        raise InputError(f"{flag} is {text!r}; give a time like 2026-01-05T00:00:00Z")
    return time


@contextlib.contextmanager
def connect(args: argparse.Namespace, settings: Settings) -> Iterator[Cluster]:
    """The cluster that the arguments name. Whatever Kafka refuses is told in one line."""
    if "prefix" in args:
        check_prefix(args.prefix)
    table = dict(settings.kafka)
    chosen = getattr(args, "partitioner", None)
    if chosen:
        table["partitioner"] = PARTITIONERS[chosen]
    try:
        yield Cluster(args.broker, table)
    except KafkaException as error:
        raise InputError(f"{args.broker}: {cause(error)}") from None


def interrupt_on_sigterm() -> None:
    """Treat SIGTERM and a closed terminal like Ctrl-C, so that no child process is left behind."""

    def interrupt(*_: object) -> None:
        # A shell passes its hang-up on, and a second one would cut the cleaning up short.
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
        raise KeyboardInterrupt

    signal.signal(signal.SIGTERM, interrupt)
    if signal.getsignal(signal.SIGHUP) != signal.SIG_IGN:  # as it is under nohup
        signal.signal(signal.SIGHUP, interrupt)
