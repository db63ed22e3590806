"""`olsen backfill`: clean history while the feed is live."""

import argparse
import sys

from pipeline.agents.stage import Job
from pipeline.cli.kafka_arguments import add_broker, add_partitioner, connect
from pipeline.cli.reading import add_input_arguments, open_inputs, with_progress
from pipeline.settings import Settings
from pipeline.topics.backfill import backfill


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_broker(parser)
    add_partitioner(parser)
    add_input_arguments(parser)


def run(args: argparse.Namespace, settings: Settings) -> None:
    job = Job(settings, args.prefix)
    with open_inputs(args, settings) as reader, connect(args, settings) as cluster:
        done = backfill(cluster, job, lambda: with_progress(reader), reader.schema)
    lines = [f"Sent {done.sent:,} verdicts to {job.topic('backfill')}"]
    if done.sent_before:
        lines.append(f"  {done.sent_before:,} were there already, from an earlier run")
    if done.live:
        lines.append(f"  {done.live:,} ticks were left out, since the live feed covers their time")
    if done.instruments:
        lines.append(f"  {done.instruments:,} instruments that are not live yet start trained")
    print(*lines, sep="\n", file=sys.stderr)
