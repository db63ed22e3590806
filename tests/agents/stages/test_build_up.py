"""History that only builds up leaves each later stage as warm as history that was live."""

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from harness.triangles import simulate_triangle
from pipeline.analytics.arbitrage import find_arbitrage
from pipeline.cli import main
from tests.agents.stages.bench import as_table

SETTINGS = """
[worker]
partitions = 2
[consolidated]
publish = ["*"]
[volatility]
publish = ["*"]
warm_up_days = 0.01
[portfolios.book]
positions = { EURUSD = 1e6, USDJPY = -2e6 }
wait_seconds = 3600
[bars]
publish = ["*"]
length = "5s"
[baskets.yen]
pairs = ["EURUSD", "USDJPY", "EURJPY"]
wait_seconds = 3600
"""

TICKS = simulate_triangle(3, 1800).select(
    pl.col("time").dt.cast_time_unit("ns"), "instrument", "bid", "ask"
)
CUT = TICKS["time"][-600]
HISTORY, LIVE = TICKS.filter(pl.col("time") < CUT), TICKS.filter(pl.col("time") >= CUT)


def published(rig, topic, count):
    rig.wait_for(
        lambda: rig.cluster.find(f"{rig.prefix}.{topic}") and len(rig.records(topic)) >= count
    )
    return rig.messages(topic)


@pytest.mark.parametrize(
    "is_running", [False, True], ids=["sent before the start", "while running"]
)
def test_a_replayed_build_up_warms_every_stage_and_publishes_nothing(rig, is_running):
    rig.configure(SETTINGS)
    if is_running:
        rig.worker().wait_until_ready()
    rig.send(HISTORY, build_up=True, frame=500)
    rig.send(LIVE)
    if not is_running:
        rig.worker()

    verdicts = pipeline.clean(TICKS, mode="realtime")
    expected = pipeline.volatility(verdicts, config=rig.settings).filter(pl.col("time") >= CUT)
    found = as_table(published(rig, "volatility", len(expected)), expected.schema)
    assert_frame_equal(*(each.drop("seq").sort("instrument", "time") for each in (found, expected)))
    assert not found["warming_up"].any()

    risk = pipeline.value_at_risk(verdicts, config=rig.settings).filter(pl.col("time") >= CUT)
    assert [row["value_at_risk"] for row in published(rig, "risk", 50)[:50]] == pytest.approx(
        risk["value_at_risk"][:50].to_list()
    )
    judged = find_arbitrage(verdicts, rig.settings.baskets["yen"], rig.settings, False).ticks
    fair = [row for row in published(rig, "fair", 200) if row["kind"] == "tick"]
    assert not any(row["warming_up"] for row in fair)
    assert fair[0]["fair"] == pytest.approx(judged.filter(pl.col("time") >= CUT)["fair"][0])
    bars = published(rig, "bars", 30)
    assert {bar["reason"] for bar in bars} <= {"ok", "outlier"}
    assert min(bar["time"] for bar in bars) >= f"{CUT.replace(second=CUT.second // 5 * 5):%FT%T}"
    assert min(row["seq"] for row in published(rig, "consolidated", 30)) == 0


def test_a_backfill_warms_them_too(rig, tmp_path):
    rig.configure(SETTINGS)
    HISTORY.write_parquet(tmp_path / "history.parquet")
    assert main(["backfill", str(tmp_path / "history.parquet"), *rig.flags]) == 0
    rig.send(LIVE)
    rig.worker()
    expected = pipeline.volatility(TICKS, config=rig.settings).filter(pl.col("time") >= CUT)
    found = as_table(published(rig, "volatility", len(expected)), expected.schema)
    found, expected = (each.sort("instrument", "time") for each in (found, expected))
    assert_frame_equal(found, expected, rel_tol=0.01)
    assert {bar["reason"] for bar in published(rig, "bars", 30)} <= {"ok", "outlier"}
