"""Bars, their model and their verdicts, against pandas, SciPy, a planted truth and real months."""

from datetime import UTC, datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from arch import arch_model
from numpy.testing import assert_allclose
from polars.testing import assert_frame_equal
from scipy import stats
from statsmodels.tsa.stattools import acf

from harness.bars import CONTINUOUS, LITERAL, recovered, sample_of, score
from harness.processes import random_walks, seasonal_garch
from pipeline import InputError, clean_bars
from pipeline.bars.building import Builder, as_bars
from pipeline.bars.clusters import find_clusters, mad_scores, neighbourhoods
from pipeline.bars.returns import Market
from pipeline.bars.signature import Signature
from pipeline.bars.statistics import autocorrelations, moments
from pipeline.files import read_ticks
from pipeline.settings import Settings
from pipeline.ticks.accepted import ACCEPTED

PRICES = ["open", "high", "low", "close"]


@pytest.fixture(scope="module")
def truth():
    return seasonal_garch(3, 200)


@pytest.fixture(scope="module")
def bars():
    return seasonal_garch(4, 10).bars


@pytest.fixture(scope="module")
def ticks():
    return random_walks(1, 10, 3000, np.array([[1e-4]]))


def scaled(bars, factor):
    return bars.with_columns(pl.col(PRICES) * factor)


@pytest.mark.parametrize("length", ["5min", "7min", "20s", "24h"])
def test_bars_are_those_of_pandas(ticks, length):
    ticks = ticks[:3000].to_pandas() if length == "20s" else ticks.to_pandas()
    groups = ticks.set_index("time").price.resample(length, origin="epoch")
    expected = groups.ohlc().assign(ticks=groups.count()).dropna()
    found = clean_bars(ticks, length=length).set_index("time")
    pd.testing.assert_frame_equal(found[expected.columns], expected, check_freq=False)
    assert_allclose(found["return"], np.log(expected.close).diff())


def test_short_bars_add_up_to_long_ones(ticks):
    minutes = clean_bars(ticks, length="1m").select("time", "instrument", *PRICES)
    assert_frame_equal(clean_bars(minutes).drop("ticks"), clean_bars(ticks).drop("ticks", "trades"))


def pieces_of(times, prices):
    ticks = np.zeros(len(times), ACCEPTED)
    ticks["time"], ticks["price"] = times, prices
    return as_bars(ticks)


def test_a_late_tick_joins_the_open_bar_and_a_misdated_one_makes_no_bar():
    builder, minute = Builder(600 * 10**9), 60 * 10**9
    found = builder.add(pieces_of(minute * np.array([5, 12, 9, 900, 25]), 1.0))
    found = np.concatenate(
        [found, builder.close(), builder.add(pieces_of(minute * np.array([26, 40]), 1.0))]
    )
    assert (found["time"] // minute).tolist() == [0, 10, 20, 30]
    assert found["ticks"].tolist() == [1, 2, 1, 1]


def test_the_pattern_and_the_parameters_are_recovered_despite_outliers(truth):
    error, garch = recovered(truth)
    by_equation_1_without_outliers = recovered(seasonal_garch(3, 200, outlier_share=0), **LITERAL)
    assert error < 1.1 * by_equation_1_without_outliers[0] < 0.1
    assert_allclose(garch, [0, 0.04, 0.08, 0.88], atol=0.012)
    assert recovered(truth, **LITERAL)[0] > 3 * error


@pytest.mark.parametrize("method", ["garch", "realised"])
def test_planted_outliers_are_found(truth, method):
    found = score(truth, method=method)
    assert found.precision > 0.93
    assert found.recall > 0.92


def test_planted_outliers_are_found_by_the_past_alone():
    found = score(seasonal_garch(5, 30, outlier_share=0.005), past_only=True)
    assert found.precision > 0.85
    assert found.recall > 0.8


def test_to_the_letter_it_is_the_papers_equations(bars):
    config = CONTINUOUS | {"bars": LITERAL}
    rows = clean_bars(bars.to_pandas(), config=config).dropna()
    returns = rows["return"]
    assert_allclose(rows.seasonal**2, (returns**2).groupby(rows.time.dt.time).transform("mean"))
    filtered = returns / rows.seasonal
    theirs = arch_model(filtered, rescale=False).fit(disp="off").conditional_volatility
    assert_allclose(rows.volatility[1000:], theirs[1000:], rtol=1e-3)
    assert_allclose(rows.standardised, filtered / rows.volatility)
    realised = clean_bars(bars.to_pandas(), method="realised", config=config).dropna()
    assert_allclose(
        realised.volatility**2, (filtered**2).groupby(rows.time.dt.date).transform("mean")
    )


def test_clusters_and_the_mad_test_follow_their_definitions():
    random = np.random.default_rng(0)
    values, is_calm = random.standard_t(3, 3000), random.random(3000) < 0.1
    is_extreme, expected, count, is_inside = np.abs(values) > 3, [], 0, False
    for extreme, calm in zip(is_extreme, is_calm, strict=True):
        count += extreme and not is_inside
        expected.append(count if is_inside or extreme else 0)
        is_inside = extreme or (is_inside and not calm)
    clusters, tested = find_clusters(is_extreme, is_calm), np.flatnonzero(is_extreme)
    assert clusters.tolist() == expected
    starts, stops = neighbourhoods(tested, clusters, 9, hindsight=True)
    scores = mad_scores(values, tested, starts, stops, 0.0)
    for place, start, stop, found in zip(tested, starts, stops, scores, strict=True):
        members, near = np.flatnonzero(clusters == clusters[place]), values[start:stop]
        assert start <= members[0] <= members[-1] < stop
        assert stop - start == max(len(members), 9) or start == 0
        mad = stats.median_abs_deviation(near, scale="normal")
        assert found == pytest.approx(abs(values[place] - np.median(near)) / mad, rel=1e-5)


def test_a_large_return_stays_among_its_like_and_goes_when_alone():
    returns = np.random.default_rng(1).normal(0, 1e-4, 2880)
    returns[[1000, 2000]] = 1e-3
    returns[1990:2010] = 1e-3 * (-1) ** np.arange(20)
    closes = dict.fromkeys(PRICES, np.exp(returns.cumsum()))
    table = sample_of(seasonal_garch(1, 10).bars.with_columns(**closes)).table("raw")
    assert table["in_cluster"][[1000, 2000]].all()
    assert table["reason"][[1000, 2000]].to_list() == ["outlier", "ok"]


def test_a_tenfold_close_costs_its_two_returns_and_no_others():
    bars = seasonal_garch(4, 10, outlier_share=0).bars
    spoilt = scaled(bars, pl.when(pl.int_range(pl.len()) == 1500).then(10).otherwise(1))
    before, after = (clean_bars(each, config=CONTINUOUS) for each in (bars, spoilt))
    assert (before["outlier"] != after["outlier"]).arg_true().to_list() == [1500, 1501]
    assert after.filter(~pl.col("accepted"))["reason"].to_list() == ["false_close"]
    assert not after["accepted"][1500]
    assert_allclose(after["seasonal"], before["seasonal"], rtol=0.03)


def test_a_coarse_grid_makes_no_outliers_and_a_constant_price_no_model():
    bars = seasonal_garch(6, 10, outlier_share=0).bars
    coarse = clean_bars(bars.with_columns((pl.col(PRICES) * 5).round() / 5), config=CONTINUOUS)
    assert (coarse["return"] == 0).mean() > 0.85
    assert (coarse["reason"] == "outlier").sum() <= 3
    constant = clean_bars(bars.with_columns(pl.col(PRICES) * 0 + 1))
    assert set(constant["reason"][1:]) == {"warming_up"}


def test_a_short_gap_is_bridged_and_a_long_one_is_not_judged(bars):
    row, config = pl.int_range(pl.len()), CONTINUOUS | {"bars": {"pattern_returns": 10**6}}
    rows = clean_bars(
        bars.filter(~row.is_between(500, 502), ~row.is_between(903, 909)), config=config
    )
    assert rows["seasonal"][500] == pytest.approx(2 * rows["seasonal"][499], rel=0.02)
    assert (rows["reason"] == "gap").arg_true().to_list() == [0, 900]
    assert rows.select("accepted", "standardised").row(900) == (True, None)
    assert rows["return"].sum() == pytest.approx(np.log(bars["close"][-1] / bars["close"][0]))


def test_weekends_and_holidays_have_a_pattern_of_their_own():
    bars = seasonal_garch(7, 28, 0, 0, outlier_share=0).bars
    shut = (pl.col("time").dt.weekday() > 5) | (pl.col("time").dt.day() == 10)
    moves = pl.col("close").log().diff().fill_null(0) * pl.when(shut).then(0.2).otherwise(1)
    bars = bars.with_columns(**dict.fromkeys(PRICES, moves.cum_sum().exp()))
    rows = clean_bars(bars, config={"holidays": ["1990-01-10"]})
    noon = rows.filter(pl.col("time").dt.hour() == 14)
    assert (noon["market_open"] == noon.select(~shut).to_series()).all()
    assert_allclose(noon.filter("market_open")["seasonal"].mean(), 3.6e-4, rtol=0.15)
    assert_allclose(noon.filter(~pl.col("market_open"))["seasonal"].mean(), 0.72e-4, rtol=0.2)


def test_an_exchanges_pattern_follows_its_own_clock():
    bars = seasonal_garch(8, 10).bars
    bars = bars.with_columns(pl.col("time") + (datetime(2024, 3, 5, tzinfo=UTC) - bars["time"][0]))
    config = {"calendar": "XNYS"}
    rows = clean_bars(bars, config=config).filter("market_open")
    opens = rows.group_by(pl.col("time").dt.date().alias("day"), maintain_order=True).first()
    assert opens["time"].dt.to_string("%H:%M").to_list() == ["14:30"] * 4 + ["13:30"] * 4
    assert opens["seasonal"].n_unique() == 1
    assert len(rows) == 8 * 78


@pytest.mark.parametrize("method", ["garch", "realised"])
def test_the_past_alone_knows_nothing_of_what_follows(bars, method):
    whole = clean_bars(bars[:1000], method=method, past_only=True)
    assert whole["reason"][[1, 100, 101]].to_list() == ["warming_up", "warming_up", "ok"]
    for count in (700, whole["reason"].to_list().index("outlier") + 1):
        early = clean_bars(bars[:count], method=method, past_only=True)
        assert_frame_equal(early, whole[:count], check_exact=True)


def test_the_signature_shows_the_noise_that_was_added():
    random, count = np.random.default_rng(2), 3 * 86_400
    x = random.normal(0, 1e-5, count).cumsum() + random.normal(0, 2e-5, count)
    signature = Signature(Market(Settings(), "X"))
    for part in np.array_split(pieces_of(np.arange(count) * 10**9, np.exp(x)), 5):
        signature.add(part)
    found = signature.volatilities()
    for seconds in (1, 10, 120):
        expected = np.sqrt(86_400 * (1e-10 + 2 * 4e-10 / seconds))
        assert found[seconds] == pytest.approx(expected, rel=0.04)


def test_the_signature_of_trades_is_free_of_the_noise_in_their_quotes():
    random, count = np.random.default_rng(2), 2 * 86_400
    is_quote = np.arange(count) % 2 == 0
    x = random.normal(0, 1e-5, count).cumsum() + is_quote * random.normal(0, 1e-3, count)
    pieces = pieces_of(np.arange(count) * 10**9, np.exp(x))
    pieces["quotes"], pieces["trades"] = is_quote, ~is_quote
    signature = Signature(Market(Settings(), "X"))
    for part in np.split(pieces, [1, 500]):
        signature.add(part)
    for found in list(signature.volatilities().values())[:4]:
        assert found == pytest.approx(np.sqrt(86_400 * 1e-10), rel=0.04)


def test_the_statistics_are_those_of_scipy_and_statsmodels():
    values = np.random.default_rng(3).gamma(2, size=500)
    expected = [stats.tmean, stats.tstd, stats.skew, lambda v: stats.kurtosis(v, fisher=False)]
    expected = [function(values) for function in expected] + [stats.jarque_bera(values).statistic]
    assert_allclose(list(moments(values).values()), expected)
    assert_allclose(autocorrelations(values, 20), acf(values, nlags=20)[1:])


def test_the_defaults_halve_the_kurtosis_of_the_usdjpy_month(shared):
    rows = clean_bars(pl.concat(read_ticks(shared / "data/bars/usdjpy-1min-2013-02.csv.gz")))
    kept = rows.filter("accepted")
    raw, *cleaned = (
        stats.kurtosis(column.drop_nulls(), fisher=False)
        for column in (rows["return"], rows["standardised"], kept["standardised"], kept["return"])
    )
    assert raw == pytest.approx(49, abs=1)
    assert max(cleaned) < raw / 2
    assert 0.93 < len(kept) / len(rows) < 1


@pytest.mark.parametrize(
    ("change", "choices", "message"),
    [
        (lambda bars: bars[[0, 1, 2, 5, 4, 6, 7]], {}, "a bar at 1990-01-01T00:20:00Z after"),
        (lambda bars: bars, {"length": "1m"}, "300s apart, which is too coarse for bars of 1m"),
        (lambda bars: scaled(bars, -1), {}, "a price of 0 or less"),
        (lambda bars: bars, {"length": "2d"}, "from 1s to 1d"),
        (lambda bars: bars, {"length": "5"}, "no length of time"),
        (lambda bars: bars, {"method": "ewma"}, "method is 'ewma'"),
        (lambda bars: bars, {"config": {"bars": {"pattern_zone": "Mars"}}}, "pattern_zone is"),
    ],
)
def test_a_mistake_is_named(bars, change, choices, message):
    with pytest.raises(InputError, match=message):
        clean_bars(change(bars), **choices)


@pytest.mark.parametrize("past_only", [False, True])
@pytest.mark.parametrize(
    "closes",
    [
        np.arange(300.0),
        np.arange(300.0) % 2,
        np.cumsum(1.1 ** np.arange(300)),
        np.sin(np.arange(300.0) ** 2) * 10.0 ** (np.arange(300) % 7 * 100 - 300),
        np.sin(np.arange(300.0) ** 2) * np.repeat([1e-25, 1e25], 150),
    ],
)
def test_no_series_is_too_odd_to_judge(bars, closes, past_only):
    odd = bars[:300].with_columns(**dict.fromkeys(PRICES, closes))
    for method in ("garch", "realised"):
        rows = clean_bars(odd, method=method, past_only=past_only, config={"kind": "points"})
        assert rows["close"].to_list() == closes.tolist()
        judged = rows.filter(pl.col("reason").is_in(["ok", "outlier"]))
        assert np.isfinite(judged["standardised"].to_numpy()).all()
