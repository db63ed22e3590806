"""Files and frames that overlap in time are merged, and a folder is an input and an output."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from polars.testing import assert_frame_equal

import pipeline
from pipeline.cli import main
from pipeline.files import merge
from pipeline.simulate import simulate_market
from pipeline.ticks.times import as_datetimes

START = 1_709_629_200 * 10**9


@pytest.fixture(scope="module")
def market():
    ticks = simulate_market(5, 9000, ["A", "B", "C"], faults=False)
    ticks = ticks.select("instrument", "bid", "ask", "origin").with_row_index("row")
    return ticks.with_columns(time=as_datetimes(START + np.arange(9000) * 30 * 10**9))


@pytest.fixture(autouse=True)
def small_batches(monkeypatch):
    monkeypatch.setattr("pipeline.files.formats.arrow.BATCH_ROWS", 700)
    monkeypatch.setattr(merge, "_RUN_ROWS", 1000)
    monkeypatch.setattr(merge, "_CHUNK_ROWS", 300)


def write(folder, **frames):
    for name, frame in frames.items():
        frame.write_parquet(folder / f"{name}.parquet")
    return [folder / f"{name}.parquet" for name in frames]


def trades_and_quotes(ticks):
    is_trade = pl.col("row") % 3 == 0
    return ticks.filter(is_trade).drop("ask").rename({"bid": "price"}), ticks.filter(~is_trade)


@given(
    st.lists(st.lists(st.integers(0, 30)).map(sorted), min_size=1, max_size=4), st.integers(1, 5)
)
def test_the_merge_is_a_stable_sort_in_any_batches(streams, size):
    def stream(rank, keys):
        frame = pl.DataFrame(
            {merge.KEY: keys, "rank": [rank] * len(keys)}, {merge.KEY: int, "rank": int}
        )
        return merge.Stream(min(keys, default=0), lambda: frame.iter_slices(size))

    batches = merge.merged([stream(*each) for each in enumerate(streams)])
    expected = sorted((key, rank) for rank, keys in enumerate(streams) for key in keys)
    assert [row for batch in batches for row in batch.rows()] == expected


@pytest.mark.parametrize("order", ["time", "instrument", "newest first"])
def test_trades_and_quotes_come_in_time_order_however_the_files_are_sorted(market, tmp_path, order):
    ticks = market.reverse() if order == "newest first" else market.sort(order, maintain_order=True)
    trades, quotes = trades_and_quotes(ticks)
    assert pipeline.read(write(tmp_path, t=trades, q=quotes))["row"].to_list() == list(range(9000))


def test_frames_are_merged_like_files(market, tmp_path):
    trades, quotes = trades_and_quotes(market)
    results = pipeline.clean([trades, quotes])
    of_files = pipeline.clean(write(tmp_path, quotes=quotes, trades=trades))
    assert_frame_equal(results.drop("input_file"), of_files.drop("input_file"))
    assert results["input_file"].equals(
        (results["row"] % 3).replace_strict({0: "frame 1"}, default="frame 2")
    )
    assert results["accepted"].mean() > 0.98
    assert list(pipeline.clean([trades.to_pandas(), quotes.to_pandas()]).row) == list(range(9000))


def test_wild_stamps_hold_no_other_row_back(market, tmp_path):
    row, time = pl.col("row"), pl.col("time")
    is_future, is_past = row.is_between(2000, 2150) & (row % 3 == 0), row.is_in([3, 4001, 6000])
    wild = (
        pl.when(is_future)
        .then(time.dt.offset_by("9y"))
        .when(is_past)
        .then(time.dt.offset_by("-50y"))
    )
    trades, quotes = trades_and_quotes(market.with_columns(wild.otherwise(time)))
    rows = pipeline.read(write(tmp_path, t=trades, q=quotes))
    assert rows.height == 9000 and rows.filter(~is_future, ~is_past)["row"].is_sorted()


def test_files_without_names_are_paired_by_their_own(market, tmp_path):
    a, b = (trades_and_quotes(market.filter(instrument=name).drop("instrument")) for name in "AB")
    pair = pipeline.read(write(tmp_path, t=a[0], q=a[1]))
    assert pair["instrument"].n_unique() == 1 and pair["time"].is_sorted()
    paths = write(tmp_path, A_trades=a[0], B_trades=b[0], A_quotes=a[1], B_quotes=b[1])
    rows = pipeline.read(paths)
    assert rows.select("instrument", "row").equals(
        market.filter(pl.col("instrument") != "C")
        .sort("instrument", "row")
        .select("instrument", "row")
    )


def test_a_file_for_each_venue_gives_its_name_as_the_origin(market, tmp_path):
    own = market.filter(instrument="A")
    write(tmp_path, **{name: rows.drop("origin") for (name,), rows in own.group_by("origin")})
    assert pipeline.read(tmp_path).select("row", "origin").equals(own.select("row", "origin"))


def test_files_of_different_instruments_stay_one_after_another(market, tmp_path):
    paths = write(tmp_path, b=market.filter(instrument="B"), a=market.filter(instrument="A"))
    assert pipeline.read(paths)["instrument"].rle().struct.field("value").to_list() == ["B", "A"]


def test_a_folder_in_and_parquet_by_date_out(market, tmp_path, capsys):
    for (name,), rows in market.group_by("instrument"):
        (folder := tmp_path / "in" / f"symbol={name}").mkdir(parents=True)
        rows.drop("instrument").write_csv(folder / "part.csv")
    (tmp_path / "in/README.md").write_text("notes")
    (tmp_path / "in/_SUCCESS").touch()
    for _ in range(2):  # the second run replaces the first
        assert main(["clean", str(tmp_path / "in"), "-o", f"{tmp_path}/out/"]) == 0
    days = [f"date=2024-03-0{day}" for day in (5, 6, 7, 8)]
    assert sorted(path.name for path in (tmp_path / "out").iterdir()) == days
    rows = pl.read_parquet(tmp_path / "out", hive_partitioning=True).sort("time")
    assert (rows["date"] == rows["time"].dt.date()).all()
    assert rows["instrument"].equals(market["instrument"])
    assert pipeline.read(tmp_path / "out").height == 9000
    assert main(["clean", str(tmp_path / "in"), "-o", f"{tmp_path}/in/clean/"]) == 2
    assert "lies in the input" in capsys.readouterr().err
