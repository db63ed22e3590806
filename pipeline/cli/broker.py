"""`olsen broker`: a local Apache Kafka, on loopback."""

import argparse
import contextlib
import sys
import tempfile
from pathlib import Path

from pipeline.cli.kafka_arguments import interrupt_on_sigterm
from pipeline.errors import InputError
from pipeline.kafka.broker import KAFKA_VERSION, LocalBroker
from pipeline.settings import Settings


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--port", type=int, default=9092, metavar="N", help="default: 9092")
    parser.add_argument(
        "--data", type=Path, metavar="DIR", help="keep the topics here; default: until it stops"
    )


def run(args: argparse.Namespace, settings: Settings) -> None:
    interrupt_on_sigterm()
    with (
        contextlib.suppress(KeyboardInterrupt),
        tempfile.TemporaryDirectory(prefix="olsen-broker-") as scratch,
        LocalBroker(args.data or Path(scratch), args.port) as broker,
    ):
        print(f"Apache Kafka {KAFKA_VERSION} is ready on {broker.address}", file=sys.stderr)
        assert broker.process is not None
        broker.process.wait()
        raise InputError(f"the broker has ended: {broker.last_error()}")
