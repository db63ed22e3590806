"""A stage without a broker, which crashes and recovers as a worker's does."""

import json

import msgspec
import polars as pl

from pipeline.agents.stage import Batch, Job, Outbox
from pipeline.settings import parse_settings
from pipeline.ticks.times import as_datetimes, parse_times
from pipeline.wire.codecs.encoding import ENCODE
from pipeline.wire.records import Record


class Bench:
    def __init__(self, kind, source, state=(), **settings):
        self.kind, self.source, self.job = kind, f"ticks.{source}", Job(parse_settings(settings))
        self.state, self.log, self.sent, self.now = dict(state), [], [], 1e9
        self.crash()

    def step(self, outgoing=(), seconds=0.5, topic=None):
        self.now += seconds
        records = [Record(0, -1, key, value) for key, value, _ in outgoing]
        batch = Batch({topic or self.source: records} if records else {}, {}, self.now, self.now)
        out = Outbox(0)
        self.stage.process(batch, out)
        if records or out.outgoing or out.has_changed_state:
            self.log.append(msgspec.structs.replace(batch, note=out.note))
        self.sent += [record for _, _, sized in out.outgoing for record in sized]
        return out.outgoing

    def idle(self, seconds):
        for _ in range(int(seconds)):
            self.step(seconds=1)

    def snapshot(self):
        self.state |= self.stage.save()
        self.log = []
        return self.state

    def crash(self):
        self.stage = self.kind(self.job, 0)
        self.stage.restore(self.state)
        for batch in self.log:
            self.stage.process(batch, Outbox(0))

    def messages(self):
        return [json.loads(value) for _, value, _ in self.sent]


def verdicts(instrument, times, prices, encoding="msgpack", **more):
    """A frame of accepted ticks, as the filter writes it."""
    count = len(times)
    frame = {
        "instrument": [instrument] * count,
        "time": [int(time) for time in times],
        "price": [float(price) for price in prices],
        "accepted": [True] * count,
        "seq": list(range(count)),
    }
    return instrument.encode(), ENCODE[encoding](frame | more), None


def as_table(messages, schema):
    """JSON messages with the types of the file's columns."""
    table = pl.DataFrame(messages, schema={**schema, "time": pl.String})
    return table.with_columns(time=as_datetimes(parse_times(table["time"])))
