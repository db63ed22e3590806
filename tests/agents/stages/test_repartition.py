"""Accepted ticks out of verdict records, through one partition, and into time order."""

import numpy as np
import polars as pl
import pytest

from harness.rig import market
from pipeline.agents.stage import Batch, Outbox
from pipeline.agents.stages import event_time_merge as merge
from pipeline.agents.stages.derived import Uptime
from pipeline.agents.stages.event_time_merge import EventTimeMerge
from pipeline.agents.stages.repartition import Repartition
from pipeline.settings import Settings
from pipeline.ticks.accepted import ACCEPTED
from pipeline.wire.records import MAX_VALUE_BYTES, Record
from pipeline.wire.results.accepted import decode_verdicts
from tests.agents.desk import Desk
from tests.agents.stages.bench import Bench, verdicts

LONG = "é" * 200


class Pairs(Repartition):
    name = "pairs"

    @classmethod
    def groups(cls, settings):
        return {"ab": ["B", "A"], "bc": ["B", LONG]}


def as_records(outgoing):
    return [Record(0, -1, key, value) for key, value, _ in outgoing]


def decoded(records):
    return decode_verdicts(records, Settings())[0]


def ticks(member, *times):
    made = np.zeros(len(times), ACCEPTED)
    made["member"], made["time"] = member, times
    return made


def test_the_filters_records_are_read_in_every_encoding_and_shape():
    desk = Desk()
    forms = [("json", None), ("msgpack", None), ("json", 70), ("msgpack", 70)]
    for part, form in zip(market(1, 4000, 2).iter_slices(1000), forms, strict=True):
        desk.feed(part.with_columns(close=pl.lit("a user's own")), *form)
    strays = [(None, None, None), (None, b"junk", None), (None, b'{"seq": [1]}', None)]
    found = decoded(as_records(strays + desk.sent["realtime"]))
    fields = "time", "instrument", "seq", "bid", "ask", "accepted"
    assert 3000 < found["accepted"].sum() < 4000
    assert found.select(fields).equals(desk.verdicts("realtime").drop_nulls("time").select(fields))
    assert found["price"].is_null().all()


def test_a_bar_counts_by_its_close():
    bar = b'{"instrument":"X","time":5,"seq":0,"accepted":true,"close":2.5,"raw_close":25}'
    assert decoded([Record(0, -1, b"X", bar)])["price"].to_list() == [2.5]


@pytest.mark.parametrize("own", ["text", 7.0, {"a": 1}, 10**30])
@pytest.mark.parametrize("time", [1_700_000_000, [1_700_000_000]])
def test_a_users_own_close_beside_a_price_is_not_taken_for_a_bars(own, time):
    desk = Desk()
    desk.write({"time": time, "price": 2.5, "close": own, "raw_close": own})
    assert decoded(as_records(desk.sent["realtime"]))["price"].to_list() == [2.5]


def test_a_stray_whose_numbers_fit_no_array_is_passed_over():
    strays = [
        b'{"instrument":"X","time":%d,"seq":%d,"price":1}' % n for n in [(2**70, 0), (0, 2**70)]
    ]
    assert decoded(Record(0, -1, b"X", stray) for stray in strays).is_empty()


def test_each_group_gets_its_own_ticks_in_records_that_fit():
    bench, many = Bench(Pairs, "realtime"), range(5000)
    at = 10**18 + np.arange(5000)
    bench.step([verdicts("A", at[:2], [1, 2], accepted=[False, True]), verdicts("Z", [at[3]], [3])])
    bench.step([verdicts("B", [at[4]], [4], "json"), verdicts(LONG, at, many)])
    assert max(len(value) for _, value, _ in bench.sent) <= MAX_VALUE_BYTES
    received = Pairs.received(bench.job, Batch({"ticks.pairs": as_records(bench.sent)}, {}, 0))
    assert received["ab"][["member", "price"]].tolist() == [(1, 2.0), (0, 4.0)]
    assert received["bc"]["price"].tolist() == [4, *many]


@pytest.mark.parametrize("seed", range(3))
def test_any_interleaving_and_any_restart_give_time_order(seed):
    random = np.random.default_rng(seed)
    queues = [ticks(member, *np.sort(random.integers(0, 300, 200))) for member in range(3)]
    expected = np.sort(np.concatenate(queues), order=["time", "member"])
    line, given = EventTimeMerge("ABC", wait=1), []
    while any(map(len, queues)):
        member, count = random.integers(3), random.integers(40)
        given.append(line.advance(queues[member][:count], now=0))
        queues[member], line = queues[member][count:], EventTimeMerge("ABC", 1, line.save())
    given.append(line.advance(None, now=1))
    assert np.concatenate(given).tolist() == expected.tolist()


def test_a_tick_waits_for_a_member_that_lags_but_not_for_one_that_is_silent():
    line = EventTimeMerge("AB", wait=2)
    assert not len(line.advance(ticks(0, 100), now=50))
    assert line.advance(ticks(1, 10), now=51)["time"].tolist() == [10]
    assert not len(line.advance(None, now=52.5))
    assert line.advance(None, now=53)["time"].tolist() == [100]


def test_a_misdated_tick_does_not_hold_up_its_instrument():
    line = EventTimeMerge("AB", wait=9)
    line.advance(ticks(0, 10**18, 5), now=0)
    assert line.advance(ticks(1, 6), now=0)["time"].tolist() == [10**18, 5]


def test_the_oldest_ticks_leave_a_full_lineup(monkeypatch):
    monkeypatch.setattr(merge, "MAX_HELD", 2)
    assert EventTimeMerge("AB", 9).advance(ticks(0, 1, 2, 3, 4), now=0)["time"].tolist() == [1, 2]


def test_held_ticks_follow_their_instrument_when_the_group_changes():
    line = EventTimeMerge("ABC", wait=1)
    line.advance(np.concatenate([ticks(0, 1), ticks(1, 2)]), now=0)
    due = EventTimeMerge("BD", 1, line.save()).advance(None, now=1)
    assert due[["member", "time"]].tolist() == [(0, 2)]


def test_an_outage_is_no_uptime_and_a_redone_batch_reads_the_same():
    clock, out = Uptime(), Outbox(0)
    readings = [clock.read(Batch({}, {}, now, now), out) for now in (100.0, 100.5, 9000.0)]
    assert readings == [0, 0.5, 1.5]
    assert Uptime().read(Batch({}, {}, 0, note=out.note), Outbox(0)) == 1.5
