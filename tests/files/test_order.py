"""Rows in no order are judged in the order of time, and come back in their own."""

import numpy as np
import polars as pl
import pytest

import pipeline
from pipeline.cleaning import backlog
from pipeline.files import merge
from tests.agents.desk import series, wiggle


@pytest.fixture(autouse=True)
def small_runs(monkeypatch):
    monkeypatch.setattr("pipeline.frames.inputs._BATCH", 700)
    monkeypatch.setattr(merge, "_RUN_ROWS", 1000)
    monkeypatch.setattr(merge, "_CHUNK_ROWS", 300)


def market(count, instruments=1):
    names = pl.format("S{}", pl.col("row") % instruments)
    return series(wiggle(count)).with_row_index("row").with_columns(instrument=names)


@pytest.mark.parametrize(
    ("count", "instruments"), [(40, 1), (3000, 1), (3000, 7), (3000, 100), (3000, 1000)]
)
def test_shuffled_rows_get_the_verdicts_of_sorted_ones(count, instruments):
    ticks = market(count, instruments)
    shuffled = ticks.sample(fraction=1, shuffle=True, seed=1)
    results = pipeline.clean(shuffled)
    assert results["row"].equals(shuffled["row"])
    assert results.sort("row").equals(pipeline.clean(ticks))


def test_a_file_in_no_order_says_so_and_carries_a_state(olsen, tmp_path):
    ticks, state = market(3000), tmp_path / "state"
    for number, flags in enumerate([["--state-out", state], ["--state-in", state]]):
        part = ticks.slice(1500 * number, 1500).sample(fraction=1, shuffle=True, seed=2)
        part.write_parquet(tmp_path / f"{number}.parquet")
        olsen(
            "clean", tmp_path / f"{number}.parquet", "-o", tmp_path / f"out{number}.parquet", *flags
        )
        assert "in no order" in olsen.errors
    results = pl.read_parquet(tmp_path / "out?.parquet").drop("unreadable")
    assert results["row"].tail(1500).equals(part["row"])
    assert results.sort("row").equals(pipeline.clean(ticks))


@pytest.mark.parametrize("kind", ["a few late", "jitter", "two clocks", "one after another"])
def test_a_feed_keeps_its_order(kind):
    ticks, rng = market(3000), np.random.default_rng(0)
    late = {
        "a few late": (rng.random(3000) < 0.1) * rng.integers(1, 3000, 3000),
        "jitter": rng.integers(0, 20, 3000),
        "two clocks": np.arange(3000) % 2 * 3600,
        "one after another": np.arange(3000) // 300 * 300,
    }[kind]
    ticks = ticks.with_columns(pl.col("time") - pl.duration(seconds=pl.Series(late)))
    assert pipeline.read(ticks)["row"].is_sorted()
    assert pipeline.read(ticks, order="unsorted")["time"].is_sorted()


@pytest.mark.parametrize("comes_back", [False, True])
def test_an_instrument_that_has_ended_holds_no_rows_back(monkeypatch, tmp_path, comes_back):
    ticks = market(6000, 6).sort("instrument", maintain_order=True)
    ticks = pl.concat([ticks, market(6001)[-1:]]) if comes_back else ticks
    ticks.drop("row").write_csv(path := tmp_path / "ticks.csv")
    expected, spooled = pipeline.clean(path), []
    for name in ("FIRST_BLOCK", "BLOCK"):
        monkeypatch.setattr(f"pipeline.files.formats.text.{name}", 10_000)
    put = backlog.Spool.put_frame
    monkeypatch.setattr(backlog, "ROWS_IN_MEMORY", 2000)
    monkeypatch.setattr(backlog.Spool, "put_frame", lambda *given: spooled.append(1) or put(*given))
    assert pipeline.clean(path).equals(expected)
    assert bool(spooled) == comes_back
