"""`olsen arbitrage`, as a user runs it."""

import polars as pl
import pytest
from pytest import approx

from harness.triangles import simulate_triangle
from pipeline.cli import main

ROW = 2000


@pytest.fixture
def ticks(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame = simulate_triangle(7, 1500).unique("time", keep="first", maintain_order=True)
    error = pl.when(pl.int_range(pl.len()) == ROW).then(1.001).otherwise(1.0)
    frame = frame.with_columns(pl.col("bid", "ask") * error)
    frame.write_parquet("in.parquet")
    return frame


def run(*arguments):
    assert main(["arbitrage", *arguments, "-o", "out.parquet"]) == 0
    return pl.read_parquet("out.parquet")


def test_it_needs_no_settings_and_writes_events_and_fair_rates(ticks, capsys):
    out = run("in.parquet", "--events", "events.csv", "--fair", "fair.csv")
    assert out["true"].equals(ticks["true"])
    assert out["mispriced"].arg_true().to_list() == [ROW]
    assert out["fair"][500:].to_list() == approx(ticks["true"][500:].to_list(), rel=3e-4)
    [event] = pl.read_csv("events.csv").to_dicts()
    assert f"sell {ticks['instrument'][ROW]}" in event["legs"]
    assert event["tradable"]
    fair = pl.read_csv("fair.csv")
    assert (fair.height, set(fair.columns)) == (1499, {"time", "EURUSD", "USDJPY", "EURJPY"})
    assert "1 mispriced" in capsys.readouterr().err


def test_a_file_for_each_pair_gives_the_same(ticks):
    names = []
    for (pair,), own in ticks.partition_by("instrument", as_dict=True).items():
        own.write_parquet(f"{pair}.parquet")
        names.append(f"{pair}.parquet")
    apart = run(*names)
    assert apart["instrument"].rle().len() == 3
    assert (apart["input_file"] == apart["instrument"] + ".parquet").all()
    assert apart.drop("input_file", "input_row").sort("time").equals(run("in.parquet"))


def test_other_instruments_and_rejected_ticks_are_kept_but_not_judged(ticks):
    stock = ticks.head(1).with_columns(instrument=pl.lit("IBM"))
    more = pl.concat([ticks, stock]).with_columns(accepted=pl.int_range(pl.len()) != ROW, fair=1)
    more.write_csv("more.csv")
    out = run("more.csv")
    assert out["fair"].is_null().arg_true().to_list() == [ROW, ticks.height]
    assert not out["mispriced"].any()
    assert out["input_fair"].to_list() == ["1"] * more.height


@pytest.mark.parametrize(
    ("config", "flags", "cause"),
    [
        ('[baskets.a]\npairs=["EURUSD","USDJPY"]', [], "close a triangle"),
        ('[baskets.a]\npairs=["EURUSD","USDCHF","EURCHF"]', [], "'USDCHF', but no tick"),
        ("[baskets.a]\n[baskets.b]", [], "--basket"),
        ("[baskets.a]\nbend=9", [], "must rise"),
        ("", ["--fair", "in.parquet"], "overwrite"),
        ("", ["--fair", "x.csv", "--events", "x.csv"], "overwrite"),
    ],
)
def test_a_refusal_names_its_cause(ticks, tmp_path, capsys, config, flags, cause):
    (tmp_path / "c.toml").write_text(config)
    assert main(["arbitrage", "in.parquet", "--config", "c.toml", *flags]) == 2
    assert cause in capsys.readouterr().err


def test_files_without_an_instrument_column_are_known_by_their_names(ticks):
    for (pair,), own in ticks.partition_by("instrument", as_dict=True).items():
        own.drop("instrument").write_parquet(f"{pair}_2024-03.parquet")
    out = run(*(f"{pair}_2024-03.parquet" for pair in ("EURJPY", "EURUSD", "USDJPY"))).sort("time")
    assert out["instrument"].equals(ticks["instrument"])
    assert out["mispriced"].arg_true().to_list() == [ROW]


def test_a_sparse_pair_in_a_file_of_its_own_is_merged_by_time(ticks):
    is_cross = pl.col("instrument") == "EURJPY"
    ticks.filter(~is_cross).write_parquet("legs.parquet")
    ticks.filter(is_cross).gather_every(30).write_parquet("cross.parquet")
    cross = run("legs.parquet", "cross.parquet").filter(is_cross)
    assert cross["fair"].to_list() == approx(cross["true"].to_list(), rel=3e-4)


def test_instruments_that_are_no_pairs_are_named(ticks, capsys):
    ticks.with_columns(instrument=pl.lit("IBM")).write_parquet("ibm.parquet")
    assert main(["arbitrage", "ibm.parquet"]) == 2
    assert "found 'IBM', but no currency pair" in capsys.readouterr().err
