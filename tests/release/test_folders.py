"""Folders of results that release 0.2 wrote are read whole, and take new runs."""

import shutil
from pathlib import Path

import polars as pl
import pytest

from tests.release.scenario import PAIRS, SNAPSHOT_AT

RELEASE = Path(__file__).parent / "0.2"


@pytest.fixture
def ticks(tmp_path, monkeypatch):
    for name in ("chained", "separate", "exported"):
        shutil.copytree(RELEASE / name, tmp_path / name)
    monkeypatch.chdir(tmp_path)
    return pl.read_parquet(RELEASE / "ticks.parquet")


def assert_each_tick_once(folder, ticks):
    rows = pl.read_parquet(folder).select("instrument", "time", bid="raw_bid")
    expected = ticks.select("instrument", "time", "bid")
    assert rows.sort(pl.all()).equals(expected.sort(pl.all()))


def test_a_chain_carries_on_with_a_state_that_names_retired_settings(olsen, ticks):
    ticks[SNAPSHOT_AT:].write_parquet("rest.parquet")
    olsen("clean", "rest.parquet", "--state-in", RELEASE / "chained.state", "-o", "chained/")
    assert_each_tick_once("chained/", ticks)
    rows = pl.read_parquet("chained/")
    for pair in PAIRS:  # the state's `warm_up_ticks` is 100
        own = rows.filter(instrument=pair)
        assert own["seq"].sort().to_list() == list(range(own.height))
        assert not own.filter(pl.col("seq") > 150)["warming_up"].any()


def test_a_state_refuses_the_ticks_that_it_has_seen(olsen, ticks):
    ticks[600:SNAPSHOT_AT].write_parquet("again.parquet")
    flags = ("--state-in", RELEASE / "chained.state", "-o", "chained/")
    assert "is past" in olsen("clean", "again.parquet", *flags, code=2)


@pytest.mark.parametrize("rows", [slice(600), slice(300, 700), slice(None)])
def test_a_new_run_replaces_the_rows_of_its_ticks(olsen, ticks, rows):
    ticks[rows].write_parquet("again.parquet")
    olsen("clean", "again.parquet", "--mode", "realtime", "-o", "separate/")
    assert_each_tick_once("separate/", ticks[:SNAPSHOT_AT] if rows.stop else ticks)


def test_a_tick_of_the_second_run_is_explained(olsen, ticks):
    tick = ticks[600:].filter(instrument="EURUSD").row(5, named=True)
    which = ("explain", "separate", "--instrument", "EURUSD", "--seq", 5)
    assert "several runs" in olsen(*which, code=2)
    assert f"bid {tick['bid']}, ask {tick['ask']}" in olsen(*which, "--at", tick["time"])


def test_an_export_is_read_whole_and_takes_no_run(olsen, ticks):
    assert f"on 0 of {SNAPSHOT_AT} ticks" in olsen("compare", "exported", "exported")
    assert "olsen export" in olsen("clean", RELEASE / "ticks.parquet", "-o", "exported/", code=2)
