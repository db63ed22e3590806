"""`olsen worker`: the filter on Kafka."""

import argparse
import logging
from pathlib import Path

from pipeline.agents.stage import Job
from pipeline.agents.worker import run_worker
from pipeline.cli.kafka_arguments import add_broker, connect
from pipeline.errors import InputError
from pipeline.operators.calendars import calendar
from pipeline.settings import Settings
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import parse_times

_REPEAT_SECONDS = 30


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_broker(parser)
    add = parser.add_argument
    add(
        "--data",
        type=Path,
        default=Job._field_defaults["data"],
        metavar="DIR",
        help="for local state; default: %(default)s",
    )
    add("--only-accepted", action="store_true", help="send no verdict that rejects")
    add(
        "--from",
        dest="start",
        default="earliest",
        metavar="earliest|latest|TIME",
        help="where a new worker starts, by the records' time stamps; default: earliest",
    )
    add("--until", metavar="TIME", help="flush and end before the first record of this time stamp")
    add(
        "--http", metavar="[HOST:]PORT", help="for /metrics, /live, /ready; default: 127.0.0.1:9464"
    )


def run(args: argparse.Namespace, settings: Settings) -> None:
    start = args.start if args.start in ("earliest", "latest") else _moment(args.start, "--from")
    until = None if args.until is None else _moment(args.until, "--until")
    _try_out(settings)
    job = Job(settings, args.prefix, args.data, args.only_accepted, start, until)
    with connect(args, settings) as cluster:
        _set_up_logging()
        run_worker(job, cluster, args.http)


def _try_out(settings: Settings) -> None:
    """Refuse now what would otherwise stop the worker at the first tick that needs it."""
    parse_times(["2000-01-01 00:00:00"], zone=settings.input.time_zone)
    for globs in [(), *((glob,) for glob in settings.instruments)]:
        own = settings.for_globs(globs)
        calendar(own.calendar, own.holidays)


def _set_up_logging() -> None:
    """The libraries report each retry, ten times a second while a broker is away."""
    last_said: dict[object, float] = {}

    def is_news(record: logging.LogRecord) -> bool:
        if record.name == "olsen":
            return True
        if "CoordinatorNotAvailable" in record.getMessage():  # usual on a new cluster
            return False
        if record.created - last_said.get(record.lineno, 0) < _REPEAT_SECONDS:
            return False
        last_said[record.lineno] = record.created
        return True

    logging.basicConfig(format="%(asctime)s %(levelname)s %(message)s", level=logging.ERROR)
    logging.getLogger().handlers[0].addFilter(is_news)
    logging.getLogger("olsen").setLevel(logging.INFO)


def _moment(text: str, flag: str) -> int:
    time = int(parse_times([text])[0])
    if time == NO_TIME or time < 0:
        raise InputError(f"{flag} is {text!r}; give a time like 2026-01-05T00:00:00Z")
    return time // 10**6
