"""The same rows as a file, as a frame and as Kafka's messages."""

import json

import polars as pl

import pipeline
from tests.agents.desk import Desk

COMPARED = "^(time|instrument|(raw_)?(bid|ask|price|open|high|low|close)|credibility|reason|seq)$"


def through_kafka(messages, key=b"unnamed", cut=7, **settings):
    """Real-time verdicts. A few come one by one before a crash, and the rest as one batch."""
    desk = Desk(**settings)
    for message in messages[:cut]:
        desk.write(message, key=key)
    desk.snapshot()
    desk.crash()
    desk.write(*messages[cut:], key=key)
    assert desk.causes() == []
    return desk.verdicts("realtime")


def as_messages(frame):
    rows = frame.with_columns(pl.col(pl.Binary).cast(pl.String)).to_dicts()
    return [json.loads(json.dumps(row, default=str)) for row in rows]


def assert_same_verdicts(found, expected):
    """A message's verdict lacks the prices that are absent, and a table's has them empty."""
    expected = expected.select(pl.col(COMPARED))
    empty = {name: None for name in expected.columns if name not in found}
    found = found.with_columns(**empty).select(expected.columns).cast(dict(expected.schema))
    assert found.fill_nan(None).rows() == expected.rows()


def clean(data, **options):
    return pipeline.clean(data, mode="realtime", **options)
