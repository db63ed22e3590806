"""On a real broker and across kill -9, the topics equal what the files give."""

import shutil

import polars as pl
from polars.testing import assert_frame_equal

import pipeline
from harness.rig import market
from tests.agents.stages.bench import as_table

SETTINGS = """
[worker]
partitions = 2
snapshot_seconds = 1
idle_seconds = 3600
[volatility]
publish = ["*"]
[portfolios.book]
positions = { A = 1e6, B = -2e6, D = 5e5 }
wait_seconds = 3600
[bars]
publish = ["*"]
length = "5s"
"""


def test_volatility_risk_and_bars_are_exactly_once(rig):
    rig.configure(SETTINGS)
    ticks = market(4, 18_000, ["A", "B", "C", "D"])
    risk = pipeline.value_at_risk(ticks, config=rig.settings)
    # The worker judges each bar by the earlier ones, but makes it of historical verdicts.
    historical = pipeline.clean(ticks).drop("decided_at")
    bars = pipeline.clean_bars(historical, past_only=True, config=rig.settings)
    # The last ticks wait for the other instruments' next, and the last bars for their end.
    everyone_has_passed = risk.group_by("instrument").last()["time"].min()
    expected = {
        "volatility": pipeline.volatility(ticks),
        "risk": risk.filter(pl.col("time") < everyone_has_passed),
        "bars": bars.filter(~pl.col("instrument").is_last_distinct()),
    }
    assert (bars["reason"] == "ok").mean() > 0.4

    worker = rig.worker()
    rig.send(ticks[:5000])
    rig.wait_for(
        lambda: all(rig.cluster.find(f"{rig.prefix}.{t}") and rig.records(t) for t in expected)
    )
    rig.send(ticks[5000:9000], encoding="msgpack", frame=300)
    rig.wait_for(lambda: len(rig.records("volatility")) > 5000)
    rig.send(ticks[9000:13_000], frame=100)
    worker.kill()
    for store in (rig.folder / "a").glob("*/worker-0/risk"):
        shutil.rmtree(store)
    rig.worker()
    rig.send(ticks[13_000:], encoding="msgpack")
    rig.drain()

    assert {r.partition() for r in rig.records("realtime") if r.key() != b"C"} == {0, 1}
    assert len({record.partition() for record in rig.records("portfolios")}) == 1
    for topic, rows in expected.items():
        rig.wait_for(lambda topic=topic, rows=rows: len(rig.records(topic)) >= len(rows))
        found = as_table(rig.messages(topic), rows.schema)
        if topic == "risk":
            found = found.filter(pl.col("time") < everyone_has_passed)
        else:
            found, rows = (each.sort("instrument", maintain_order=True) for each in (found, rows))
        assert_frame_equal(found, rows, check_exact=True)
