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


def test_a_day_of_one_price_has_no_bipower_variation_and_no_kernel():
    one = pl.DataFrame({"time": [1_709_560_800], "price": [5.0]})
    assert pipeline.realized_variance(one).row(0)[2:] == (0.0, 1, None, None)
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
