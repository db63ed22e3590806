"""An answer is about the tick or the instrument that was asked for."""

import re
from pathlib import Path

import polars as pl
import pytest

import pipeline


@pytest.fixture
def days(olsen, walk):
    """Two days with a spike at seq 700 of the second, as 4.csv and 5.csv."""
    days = [walk(f"2024-03-0{day}T09:00", instrument="X") for day in (4, 5)]
    days[1][700, "price"] += 9
    for day, ticks in zip((4, 5), days, strict=True):
        ticks.write_csv(f"{day}.csv")
    Path("days").mkdir()
    return days


@pytest.mark.parametrize("output", ["days/", "days/{}.parquet", "days/{}.csv"])
def test_a_seq_that_two_runs_have_needs_its_time(olsen, days, output):
    for day in (4, 5):
        olsen(f"clean {day}.csv -o {output.format(day)}")
    assert "several runs" in olsen("explain days --instrument X --seq 700", 2).err
    for day, ticks in zip((4, 5), days, strict=True):
        alone, at = olsen(f"explain {day}.csv --seq 700").out, ticks["time"][700].isoformat()
        assert olsen(f"explain days --seq 700 --at {at}").out == alone
        assert olsen(f"explain days --at {at}").out == alone
    assert olsen("explain days --row 1601").out == alone and "rejected as change" in alone


def test_two_runs_in_one_file_are_told_apart(olsen, days):
    pl.concat(pipeline.clean(day) for day in days).write_parquet("both.parquet")
    said = olsen("explain both.parquet --seq 700 --at 2024-03-05").out
    assert said == olsen("explain 5.csv --seq 700").out


def test_each_run_is_explained_under_its_own_settings(olsen, days):
    Path("s.toml").write_text("tolerance = 9")
    olsen("clean 4.csv -o days/")
    olsen("clean 5.csv -o days/ --config s.toml")
    said = olsen("explain days --seq 700 --at 2024-03-05").out
    assert said == olsen("explain 5.csv --seq 700 --config s.toml").out


def test_a_chain_of_runs_is_explained_as_one_run(olsen, days):
    days[0][30, "time"] = days[0]["time"][30].replace(year=1999)
    days[0].write_csv("4.csv")
    olsen("clean 4.csv -o days/ --state-out state")
    for output in ("5.parquet", "days/"):
        olsen(f"clean 5.csv -o {output} --state-in state --state-out state")
    expected = olsen("explain 4.csv 5.csv --seq 1200").out
    for inputs in ("days", "5.parquet --state-in state", "5.csv --state-in state"):
        assert olsen(f"explain {inputs} --seq 1200").out == expected


def test_folders_of_several_runs_are_compared_tick_by_tick(olsen, days):
    for day in (4, 5):
        olsen(f"clean {day}.csv -o days/")
        olsen(f"clean {day}.csv -o at-once/ --mode realtime")
    assert "of 1,800 ticks" in olsen("compare days at-once").out


@pytest.mark.parametrize("command", ["bars", "volatility"])
def test_the_instrument_flag_chooses_among_verdicts(olsen, command):
    olsen("clean ticks.csv -o clean.parquet")
    olsen(f"{command} clean.parquet -o all.parquet")
    olsen(f"{command} clean.parquet -o one.parquet --instrument B")
    assert pl.read_parquet("one.parquet").equals(
        pl.read_parquet("all.parquet").filter(instrument="B")
    )
    assert "'A'" in olsen(f"{command} clean.parquet --instrument D", 2).err


def test_the_instrument_flag_does_not_merge_the_others_into_the_one_that_it_names(olsen):
    assert "would make them all one" in olsen("report ticks.csv --instrument B", 2).err
    said = olsen("clean ticks.csv --instrument B --column instrument= -o out.csv").err
    assert "9,000 ticks of 1 instrument" in said


def test_rejections_that_were_left_out_are_unknown_and_not_zero(olsen):
    olsen("clean ticks.csv -o good.csv --only-accepted")
    ranking = pipeline.rank_origins("good.csv")
    assert ranking.height > 1 and ranking["rejected"].count() == 0
    assert "0 rejected" not in olsen("volatility good.csv -o out.csv").err


def test_python_judges_the_raw_prices_of_verdicts_again(market):
    historical = pipeline.clean(market)
    assert (historical["correction"] != "none").any()
    again, expected = (pipeline.clean(each, mode="realtime") for each in (historical, market))
    assert again.select("bid", "credibility").equals(expected.select("bid", "credibility"))


def test_a_users_own_run_id_is_no_run(olsen, days):
    days[1].with_columns(run_id=pl.row_index() % 3).write_csv("own.csv")
    olsen("clean own.csv -o own.parquet")
    assert olsen("explain own.parquet --seq 700").out == olsen("explain 5.csv --seq 700").out
    for name in ("own.csv", "own.parquet"):
        olsen(f"report {name}")
        assert re.search(r'"leftOut": ?0,', Path("report.html").read_text())
