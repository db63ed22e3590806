"""Bars of trades have their volume, and a bar file's false highs and lows are flagged."""

import numpy as np
import polars as pl
import pytest

import pipeline
from pipeline.agents.stages.bars import BarStage
from tests.agents.desk import Desk
from tests.agents.stages.bench import Bench

START = 1_709_596_800  # a midnight


@pytest.fixture(scope="module")
def trades():
    rng, rows = np.random.default_rng(2), np.arange(17_280)
    price = (100 * np.exp(rng.normal(0, 1e-4, len(rows)).cumsum())).round(3)
    time = pl.Series((START + 10 * rows) * 10**9).cast(pl.Datetime("ns", "UTC"))
    return pl.DataFrame({"time": time, "price": price, "qty": rng.integers(1, 500, len(rows))})


def test_volume_vwap_and_count_are_those_of_the_accepted_trades(trades):
    spiked = trades.with_columns(pl.col("price") * (1 + 0.05 * (pl.row_index() == 900)))
    results = pipeline.clean(spiked)
    expected = (
        results.filter("accepted")
        .group_by_dynamic("time", every="5m")
        .agg(
            trades=pl.len(),
            volume=pl.col("qty").sum(),
            vwap=pl.col("price").dot("qty") / pl.col("qty").sum(),
        )
    )
    bars = pipeline.clean_bars(spiked)
    assert bars["trades"][30] == 29
    for name in ("trades", "volume", "vwap"):
        assert bars[name].to_list() == pytest.approx(expected[name].to_list())
    longer = pipeline.clean_bars(bars.drop("accepted", "reason"), length="1h")
    assert longer["trades"].sum() == bars["trades"].sum()
    assert longer["vwap"].dot(longer["volume"]) == pytest.approx(bars["vwap"].dot(bars["volume"]))
    assert "volume" not in pipeline.clean_bars(trades.drop("qty"))


def test_a_workers_bars_have_the_volume_too(trades):
    desk, ticks = Desk(), trades[:200].with_columns(pl.col("time").dt.epoch("s"))
    desk.write(*ticks[:100].to_dicts(), ticks[100:].to_dict(as_series=False))
    desk.control("X", "flush")
    bench = Bench(BarStage, "historical", bars={"publish": ["*"]})
    bench.step(desk.sent["historical"])
    assert [bar["volume"] for bar in bench.messages()][:5] == pipeline.clean_bars(ticks)["volume"][
        :5
    ].to_list()


def test_a_days_realized_variance_is_that_of_the_walk(trades):
    days = pipeline.realized_variance(trades, length="1m")
    assert days["returns"].to_list() == [1440, 1440]
    assert days["realized_variance"].to_list() == pytest.approx([8640e-8] * 2, rel=0.12)


@pytest.mark.parametrize("past_only", [False, True])
def test_false_extremes_are_flagged_and_a_true_shock_is_not(trades, past_only):
    row = pl.row_index()
    shocked = trades.with_columns(pl.col("price") * (1 + 0.02 * (row > 9013) - 0.01 * (row > 9020)))
    bars = shocked.group_by_dynamic("time", every="5m").agg(
        open=pl.first("price"), high=pl.max("price"), low=pl.min("price"), close=pl.last("price")
    )
    bars = bars.with_columns(pl.col("high") + 2 * (row == 200), pl.col("low") * (row != 400))
    rows = pipeline.clean_bars(bars, past_only=past_only).with_row_index()
    flagged = rows.filter(pl.col("reason").str.starts_with("false"))
    assert flagged.select("index", "reason", "accepted").rows() == [
        (200, "false_high", False),
        (400, "false_low", False),
    ]


def test_on_real_bars_next_to_no_extreme_is_flagged(shared):
    planted = pipeline.clean_bars(shared / "data/odd/false-high-for-olsen-bars.csv", length="1m")
    assert planted.with_row_index(offset=1).filter(reason="false_high")["index"].to_list() == [681]
    for path in (shared / "data/bars").iterdir():
        reasons = pipeline.clean_bars(path, length="1m")["reason"]
        assert reasons.str.starts_with("false").mean() < 2e-4, path.name


def test_an_instrument_that_has_trades_takes_its_bars_from_them_alone():
    time = 1_709_560_800 + 10 * np.arange(12)
    quotes = pl.DataFrame({"time": time, "bid": 99.9, "ask": 100.3})
    trades = pl.DataFrame({"time": time[1:4] + 1, "price": [100.0, 100.02, 100.01]})
    bars = pipeline.clean_bars([quotes, trades], length="1m", config={"kind": "points"})
    assert bars.select("open", "high", "low", "close", "ticks").rows() == [
        (100.0, 100.02, 100.0, 100.01, 3)
    ]
