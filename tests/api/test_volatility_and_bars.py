"""`olsen volatility` and `olsen bars`, and their pages in the docs."""

from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from pipeline.cli import main

BOOK = "[portfolios.book]\npositions = { A = 1e6, C = -1e6 }\n"


def same(path, expected):
    assert_frame_equal(pl.read_parquet(path), expected, check_exact=True)


def test_volatility_has_a_row_for_each_tick_accepted_in_real_time(olsen, market):
    summary = olsen("volatility ticks.csv -o raw.parquet").err
    verdicts = pipeline.clean(market, mode="realtime")
    accepted = verdicts.filter("accepted")
    rows, which = pl.read_parquet("raw.parquet"), ["time", "instrument", "seq"]
    assert_frame_equal(rows[which], accepted[which])
    assert f"{rows['volatility'][-1]:.6f}  warming up" in summary
    same("raw.parquet", pipeline.volatility(market))
    same("raw.parquet", pipeline.volatility(verdicts))
    olsen("clean ticks.csv -o clean.csv --mode realtime")
    olsen("volatility clean.csv -o cleaned.parquet")
    same("cleaned.parquet", rows)
    early = pipeline.volatility(market[:5000])
    assert_frame_equal(early, rows[: len(early)], check_exact=True)


def test_a_portfolios_files_are_merged_by_time(olsen, market):
    Path("book.toml").write_text(BOOK)
    for name in "AC":
        market.filter(instrument=name).write_csv(f"{name}.csv")
    olsen("volatility C.csv A.csv --config book.toml --risk risk.parquet")
    same("risk.parquet", pipeline.value_at_risk(market, config="book.toml"))
    assert pl.read_parquet("risk.parquet")["time"].is_sorted()


def test_bars_come_from_the_ticks_accepted_with_hindsight(olsen, market):
    summary = olsen("bars ticks.csv -o raw.parquet --length 5s").err
    rows, verdicts = pl.read_parquet("raw.parquet"), pipeline.clean(market)
    assert rows["ticks"].sum() == verdicts["accepted"].sum()
    assert f"Bars: {len(rows):,}" in summary
    assert "uses hindsight" in summary
    same("raw.parquet", pipeline.clean_bars(verdicts, length="5s"))
    olsen("clean ticks.csv -o clean.csv --mode realtime")
    assert (
        "The model uses hindsight"
        not in olsen("bars clean.csv -o past.parquet --length 5s --method realised --past-only").err
    )
    same(
        "past.parquet", pipeline.clean_bars(market, length="5s", method="realised", past_only=True)
    )


def test_unreadable_rows_of_a_bar_file_are_counted(olsen):
    rows = [f"2024-03-05 09:{minute:02},=A1,2,3,1,{2 + minute}" for minute in range(12)]
    rows[3] = "2024-03-05 09:03,=A1,2,3,1,n/a"
    Path("bars.csv").write_text("\n".join(["time,symbol,open,high,low,close", *rows]))
    printed = olsen("bars bars.csv")
    assert "no readable time or close: 1" in printed.err
    assert printed.out.splitlines()[1].startswith("2024-03-05T09:00:00Z,'=A1,2.0,3.0,1.0,6.0,4,")


@pytest.mark.parametrize("command", ["volatility", "bars"])
def test_without_an_accepted_tick_there_is_only_the_header(olsen, command):
    Path("bad.csv").write_text("time,bid,ask\n2024-03-05 09:00,2,1\n")
    assert len(olsen(f"{command} bad.csv --report page.html").out.splitlines()) == 1


@pytest.mark.parametrize(
    ("command", "message"),
    [
        ("volatility ticks.csv -o ticks.csv", "would overwrite ticks.csv"),
        ("bars ticks.csv -o out.csv --report out.csv", "would overwrite out.csv"),
        ("bars ticks.csv -o out.csv --report nowhere/page.html", "a writable folder"),
        ("bars ticks.csv -o out.csv --length 0s", "from 1s to 1d"),
        ("bars ticks.csv --report -", "only one result can go to standard output"),
        ("volatility ticks.csv -o out.csv --risk risk.csv", "there is no portfolio"),
    ],
)
def test_a_mistake_is_refused_before_anything_is_written(olsen, command, message):
    assert message in olsen(command, code=2).err
    assert [path.name for path in Path().iterdir()] == ["ticks.csv"]


@pytest.mark.parametrize("command", ["volatility", "bars"])
def test_it_says_how_many_ticks_were_left_out_and_why(command, tmp_path, capsys):
    seconds = [-3600 if second % 7 == 6 else second for second in range(70)]
    source = tmp_path / "in.csv"
    source.write_text("time,price\n" + "".join(f"{1_700_000_000 + s},1.1\n" for s in seconds))
    assert main([command, str(source), "-o", str(tmp_path / "out.csv")]) == 0
    said = capsys.readouterr().err
    assert "10 rejected (14.29%): time_reversal 10" in said
    assert "Sort them by time" in said
