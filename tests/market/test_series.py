"""Trades come first, and quotes count through the price of all venues."""

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from harness.stock import as_verdicts
from harness.triangles import simulate_triangle
from pipeline.analytics.arbitrage import choose_basket, find_arbitrage
from pipeline.settings import Settings

SECONDS = 1_709_560_800 + 2 * np.arange(5000)
PRICES = 100 * np.exp(np.random.default_rng(0).normal(0, 1e-4, len(SECONDS)).cumsum())
TRADES = pl.DataFrame({"time": SECONDS * 1.0, "instrument": "X", "price": PRICES})


def quotes(origin, delay, below, above):
    sides = {"bid": PRICES - below, "ask": PRICES + above}
    return pl.DataFrame({"time": SECONDS + delay, "instrument": "X", "origin": origin, **sides})


NARROW, WIDE = quotes("narrow", 0.5, 0.01, 0.01), quotes("wide", 1.0, 9, 1)


def merged(*parts):
    return as_verdicts(pl.concat(parts, how="diagonal").sort("time", maintain_order=True))


def last_figures(ticks):
    risk = pipeline.value_at_risk(ticks, {"X": 1})["value_at_risk"][-1]
    return pipeline.volatility(ticks)["volatility"][-1], risk


@pytest.mark.parametrize("past_only", [False, True])
def test_quotes_change_nothing_where_there_are_trades(past_only):
    thin = TRADES[::200]
    alone, beside = merged(thin), merged(thin, NARROW[:4801], WIDE[:4801])
    assert_frame_equal(
        *(pipeline.clean_bars(each, past_only=past_only) for each in (alone, beside))
    )
    assert last_figures(beside) == last_figures(alone)
    assert len(pipeline.volatility(beside)) == len(beside)


def test_a_wide_venue_does_not_move_the_price_of_quotes():
    alone, both = merged(NARROW), merged(NARROW, WIDE)
    assert_frame_equal(*(pipeline.clean_bars(each).drop("ticks") for each in (alone, both)))
    assert last_figures(both) == pytest.approx(last_figures(alone), rel=1e-3)


def test_the_quotes_move_a_trade_that_has_gone_stale():
    rows = pipeline.volatility(merged(TRADES[:1], NARROW))
    assert rows["price"][:1800].n_unique() == 1
    assert rows["price"][-1] == pytest.approx(PRICES[-1], abs=0.0101)


def test_a_wide_venue_is_no_arbitrage():
    ticks = simulate_triangle(1, 900).select("time", "instrument", "bid", "ask", origin=pl.lit("A"))
    wide = ticks.filter(instrument="EURUSD")[250::20].with_columns(
        pl.col("bid") * 0.99, pl.col("ask") * 1.001, origin=pl.lit("B")
    )
    both = pl.concat([ticks, wide]).sort("time", maintain_order=True)
    basket = choose_basket(Settings(), None, both)
    found = find_arbitrage(both, basket, Settings(), False).ticks.filter(origin="B")
    assert found["measure"].count() == len(wide) > 5
    assert not found["mispriced"].any()


def test_a_shares_trades_and_quotes_agree_on_its_volatility(shared):
    trades, quotes = (
        pipeline.read(shared / f"data/taq/nyse-2018-{kind}.csv.gz") for kind in ("trades", "quotes")
    )
    for ticks in (trades, quotes, quotes.filter(origin="N")):
        assert 0.008 < pipeline.volatility(ticks)["volatility"][-1] < 0.011
