"""RiskMetrics volatility, covariance and value at risk against known processes and real months."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal

import pipeline
from harness.processes import random_walks
from harness.volatility import COVARIANCE, POSITIONS, SIGMA, compare_methods, exceedances
from pipeline import InputError
from pipeline.files import read_ticks
from pipeline.operators import EMA, Z, working_time

ONE = COVARIANCE[:1, :1]


def last(rows, name):
    return rows[name][-1]


@pytest.mark.slow
def test_on_a_random_walk_it_is_unbiased_and_far_less_bound_to_the_hour():
    ticking, daily = compare_methods(random_walks(5, 20_000, 48, ONE), skipped_days=80)
    assert abs(ticking.mean / SIGMA - 1) < 0.02
    assert abs(daily.mean / SIGMA - 1) < 0.02
    assert daily.rms_difference > 5 * ticking.rms_difference


@pytest.mark.slow
def test_the_99_percent_value_at_risk_is_exceeded_about_once_in_a_hundred():
    assert 0.007 < exceedances(random_walks(6, 40_000, 8, COVARIANCE)) < 0.013


def test_on_dense_ticks_it_becomes_equation_20():
    ticks = random_walks(1, 200, 500, ONE)
    formula = (128 / 93 * ((Z - EMA("6h", 4)) ** 2 >> EMA("15.666667d"))) ** 0.5
    expected = formula(ticks["price"].log(), working_time(ticks["time"]))
    assert_allclose(pipeline.volatility(ticks)["volatility"][-9000:], expected[-9000:], rtol=2e-3)


def test_the_variance_is_unbiased_on_sparse_ticks_and_in_the_first_hours():
    sparse = pipeline.volatility(random_walks(2, 40_000, 1, ONE))["volatility"]
    assert (sparse**2).mean() == pytest.approx(SIGMA**2, rel=0.03)
    stretch = (pl.int_range(pl.len()) // 12).cast(pl.String)
    starts = pipeline.volatility(random_walks(3, 400, 96, ONE).with_columns(instrument=stretch))
    ends = starts.group_by("instrument").last()
    assert (ends["volatility"] ** 2).mean() == pytest.approx(SIGMA**2, rel=0.08)
    assert ends["warming_up"].all()


@pytest.mark.parametrize(("calendar", "days"), [("fx", "B"), ("continuous", "D")])
def test_the_daily_method_is_the_exponential_average_of_pandas(calendar, days):
    ticks = random_walks(4, 60, 50, ONE).to_pandas()
    ticks = ticks[~ticks.time.between("1990-01-16", "1990-01-19")]
    config = {"calendar": calendar, "volatility": {"daily_hour": 7}}
    found = pipeline.volatility(ticks, config=config)
    hours = pd.date_range("1990-01-01 07:00Z", ticks.time.max(), freq=days, unit="ns")
    samples = np.log(ticks.set_index("time").price).asof(hours)
    expected = (samples.diff() ** 2).ewm(alpha=0.06).mean() ** 0.5
    assert_allclose(found.daily_volatility, expected.asof(pd.DatetimeIndex(found.time)))


@pytest.mark.slow
def test_covariances_are_recovered_from_ticks_that_never_coincide():
    rows = pipeline.covariance(random_walks(7, 8000, 24, COVARIANCE))
    means = rows.group_by("instrument").mean().sort("instrument").select("^with_.*$").to_numpy()
    assert_allclose(means / SIGMA**2, COVARIANCE / SIGMA**2, atol=0.08)


def test_a_lone_position_risks_its_volatility_and_a_perfect_hedge_nothing():
    ticks = random_walks(8, 30, 100, ONE)
    config = {"portfolios": {"short": {"positions": {"0": -1000}, "confidence": 0.95}}}
    alone = pipeline.value_at_risk(ticks, config=config)["value_at_risk"]
    assert_allclose(alone, 1644.854 * pipeline.volatility(ticks)["volatility"], rtol=1e-6)
    twins = pl.concat([ticks, ticks.with_columns(instrument=pl.lit("twin"))])
    hedged = pipeline.value_at_risk(twins, {"0": np.int64(1000), "twin": -1000})
    assert last(hedged, "value_at_risk") < 1e-6 * alone[-1]


def test_a_silent_instrument_is_named_and_keeps_its_volatility():
    ticks = random_walks(9, 80, 100, COVARIANCE[:2, :2])
    stops = ticks["time"][len(ticks) * 3 // 4]
    ticks = ticks.filter((pl.col("instrument") == "0") | (pl.col("time") < stops))
    rows = pipeline.value_at_risk(ticks, {"0": 0, "1": 1})
    assert last(rows, "silent") == "1"
    before = rows.filter(pl.col("time") < stops)
    assert before["silent"].is_null().mean() > 0.9
    assert last(rows, "volatility") == pytest.approx(last(before, "volatility"), rel=0.1)


def test_a_misdated_tick_does_not_stop_the_clock():
    ticks = random_walks(10, 300, 48, ONE)
    times = ticks["time"].scatter(100, ticks["time"][100].replace(year=2100))
    found = pipeline.volatility(ticks.with_columns(time=times))
    assert last(found, "volatility") == pytest.approx(
        last(pipeline.volatility(ticks), "volatility"), rel=1e-3
    )


def test_a_quote_counts_by_its_logarithmic_middle_and_a_rate_by_differences():
    ticks = random_walks(11, 10, 50, ONE)
    price, expected = pl.col("price"), pipeline.volatility(ticks)
    wide = 1 + pl.int_range(pl.len()) % 3
    quotes = ticks.with_columns(bid=price / wide, ask=price * wide).drop("price")
    assert_frame_equal(pipeline.volatility(quotes), expected)
    rates = ticks.with_columns(price.log() - 5)
    found = pipeline.volatility(rates, config={"kind": "rate"})
    assert_frame_equal(found.drop("price"), expected.drop("price"))
    with pytest.raises(InputError, match=r"'0' has a price of 0 or less at 1990.*kind"):
        pipeline.volatility(rates)


def test_a_position_without_ticks_is_refused():
    with pytest.raises(InputError, match="holds '2', of which the input has no accepted tick"):
        pipeline.value_at_risk(random_walks(1, 5, 10, COVARIANCE[:2, :2]), POSITIONS)
    with pytest.raises(InputError, match="there is no portfolio"):
        pipeline.value_at_risk(random_walks(1, 5, 10, ONE))


def test_on_real_months_the_methods_agree_in_level_but_not_in_noise(shared):
    paths = sorted((shared / "data" / "bars").glob("*.csv.gz"))
    assert paths
    for path in paths:
        ticking, daily = compare_methods(pl.concat(read_ticks(path)), skipped_days=5)
        assert ticking.mean == pytest.approx(daily.mean, rel=0.15)
        assert ticking.rms_difference < daily.rms_difference / 3
