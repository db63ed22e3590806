"""Daily measures, against a simulated truth and against highfrequency's cleaned trades."""

import numpy as np
import pandas as pd
import polars as pl
import pytest

import pipeline
from harness.stock import as_verdicts, simulate_stock
from pipeline.cli import main

MEASURES = ("realized_variance", "bipower_variation", "realized_kernel")


def over_the_truth(length="5m", **how):
    stock = simulate_stock(0, 60, **how)
    days = pipeline.realized_variance(as_verdicts(stock.trades), length=length)
    return (days[name].to_numpy() / stock.variances for name in MEASURES)


def test_all_three_measure_a_plain_day_and_the_kernel_best():
    variance, bipower, kernel = over_the_truth(trades=10_000)
    for ratios in (variance, bipower, kernel):
        assert ratios.mean() == pytest.approx(1, abs=0.06)
    assert kernel.std() < 0.7 * variance.std()


def test_noise_inflates_realised_variance_and_not_the_kernel():
    variance, _, kernel = over_the_truth("10s", trades=10_000, noise=3e-4)
    assert variance.mean() > 5
    assert kernel.mean() == pytest.approx(1, abs=0.06)


def test_bipower_variation_leaves_out_most_of_a_jump():
    variance, bipower, _ = over_the_truth("1m", trades=10_000, noise=0, jump=0.009)
    assert variance.mean() == pytest.approx(2, abs=0.1)
    assert bipower.mean() == pytest.approx(1, abs=0.15)


def test_a_day_of_one_price_has_no_measure():
    one = pl.DataFrame({"time": [1_709_560_800], "price": [5.0]})
    assert pipeline.realized_variance(one).row(0)[2:] == (None, 0, None, None)
    assert pipeline.realized_variance(one.clear()).is_empty()


def test_the_command_gives_the_frames_rows_and_says_what_a_day_is(tmp_path, capsys):
    trades, out = simulate_stock(1, 3, "XLON").trades, tmp_path / "days.parquet"
    trades.write_parquet(tmp_path / "trades.parquet")
    assert main(["daily", str(tmp_path / "trades.parquet"), "-o", str(out), "--length", "10m"]) == 0
    assert pl.read_parquet(out).equals(pipeline.realized_variance(trades, length="10m"))
    assert "a day is the regular hours of XLON" in capsys.readouterr().err
    assert main(["daily", str(tmp_path / "trades.parquet"), "--calendar", "Mars"]) == 2


def test_the_raw_tape_gives_the_figures_of_highfrequencys_cleaned_trades(shared):
    theirs = pd.read_csv(shared / "data/taq/nyse-2018-trades-by-highfrequency.csv.gz", index_col=0)
    x = np.log(theirs["PRICE"]).set_axis(pd.to_datetime(theirs.index))
    files = [shared / f"data/taq/nyse-2018-{kind}.csv.gz" for kind in ("trades", "quotes")]
    ours = pipeline.realized_variance(files, config={"rules": {"venues": ["N"]}})
    for found, (_, day) in zip(ours.rows(named=True), x.groupby(x.index.date), strict=True):
        returns = np.diff(day.resample("5min").last().dropna(), prepend=day.iloc[0])
        variance, bipower = returns @ returns, np.pi / 2 * np.abs(returns[1:] * returns[:-1]).sum()
        assert found["returns"] == len(returns) == 78
        assert found["realized_variance"] == pytest.approx(variance, rel=0.03)
        assert found["bipower_variation"] == pytest.approx(bipower, rel=0.03)
        assert found["realized_kernel"] == pytest.approx(variance, rel=0.2)


def minute_bars(trades, every="1m"):
    return trades.group_by_dynamic("time", every=every).agg(
        open=pl.first("price"),
        high=pl.max("price"),
        low=pl.min("price"),
        close=pl.last("price"),
        volume=pl.sum("size"),
    )


def test_a_false_close_among_bars_is_left_out():
    bars = minute_bars(simulate_stock(2, 3).trades)
    is_wrong = pl.col("time") == bars.filter(pl.col("time").dt.minute() == 4)["time"][4]
    wrong = bars.with_columns(pl.col("close", "high") * (1 + 0.2 * is_wrong))
    expected = pipeline.realized_variance(bars)["realized_variance"].to_list()
    for given in (wrong, pipeline.clean_bars(wrong, length="1m")):
        found = pipeline.realized_variance(given)["realized_variance"].to_list()
        assert found == pytest.approx(expected, rel=0.1)


def test_the_hourly_bar_that_holds_the_opening_belongs_to_the_day():
    trades = simulate_stock(2, 3).trades.filter(pl.col("kind").is_in(["open", "regular"]))
    days = pipeline.clean_bars(minute_bars(trades, "1h"), length="1d", config={"calendar": "XNYS"})
    assert days["open"].to_list() == trades.filter(kind="open")["price"].to_list()
    assert days["volume"].sum() == trades["size"].sum()


def test_a_week_of_foreign_exchange_has_five_days():
    times = pd.date_range("2024-03-03 22:00", "2024-03-15 21:00", freq="10min")
    times = times[(times.day_of_week < 5) | ((times.day_of_week == 6) & (times.hour >= 22))]
    prices = 1 + np.random.default_rng(0).normal(0, 1e-4, len(times)).cumsum()
    days = pipeline.realized_variance(pd.DataFrame({"time": times, "price": prices}))
    assert days["date"].tolist() == pd.bdate_range("2024-03-04", "2024-03-15").tolist()
    assert days["returns"].sum() == len(times)


def test_the_command_says_what_it_leaves_out(tmp_path, capsys):
    trades = simulate_stock(1, 3, "XLON").trades
    trades[:1].write_csv(tmp_path / "trade.csv")
    quotes = trades.select("time", "instrument", bid="price", ask=pl.col("price") + 0.01)
    quotes.write_csv(tmp_path / "quotes.csv")
    assert main(["daily", str(tmp_path)]) == 0
    assert "with quotes and no trade: 2." in capsys.readouterr().err
    assert main(["daily", str(tmp_path / "quotes.csv"), "--calendar", "XNYS"]) == 0
    assert "lie outside the exchange's regular hours" in capsys.readouterr().err
