"""Every input is read or named as unread, and each row says where it came from."""

import json
import zipfile
from pathlib import Path

import openpyxl
import polars as pl
import pytest
from polars import read_parquet as read

import pipeline

NOTE = """HistData.com (c) 2012
File: DAT_ASCII_EURUSD_T_201401.csv Status Report

Gap of 65s found between 20140101170012 and 20140101170117.
Gap of 91s found between 20140101171530 and 20140101171701.
"""


@pytest.fixture
def instruments(olsen, walk):
    """Cleans files of these names and levels, an hour apart, and counts each instrument's ticks."""

    def instruments(levels, hours_apart=1):
        for number, (name, level) in enumerate(levels.items()):
            start = f"2024-03-04T1{number * hours_apart}:00"
            walk(start, level, count=100, seed=number).write_csv(name)
        return dict(pipeline.clean(list(levels))["instrument"].value_counts().rows())

    return instruments


@pytest.mark.parametrize("place", ["days.zip", "days"])
def test_ticks_are_read_whatever_their_ending_and_the_rest_is_named(olsen, walk, place, caplog):
    names = ("day1.csv", "day2.txt", "day3", "day4.dat")
    members = {name: walk(f"2024-03-0{n}T09:00").write_csv() for n, name in enumerate(names, 4)}
    others = {"status.txt": NOTE, "README.md": "# Ticks", ".day5.csv": members["day3"]}
    with zipfile.ZipFile("days.zip", "w") as archive:
        for name, text in (members | others).items():
            archive.writestr(name, text)
        archive.extractall("days")
    said = olsen(f"clean {place} -o out.parquet").err
    counts = dict(read("out.parquet")["input_file"].value_counts().rows())
    assert counts == {f"{place}/{name}": 900 for name in names}
    pipeline.read(place)
    for name in others:
        assert f"Not reading {place}/{name}: " in said and f"{place}/{name}" in caplog.text


def test_a_member_with_ticks_that_cannot_be_read_stops_the_run(olsen, walk):
    with zipfile.ZipFile("days.zip", "w") as archive:
        archive.writestr("day1.csv", walk("2024-03-04T09:00").write_csv())
        archive.writestr("day2.txt", "time,price\n01/02/2024 09:00,1\n01/02/2024 09:01,1\n")
    assert "days.zip/day2.txt" in olsen("clean days.zip", 2).err


def test_links_in_a_folder_are_followed(olsen, walk):
    Path("days").mkdir(), Path("elsewhere").mkdir()
    walk("2024-03-04T09:00").write_csv("days/1.csv")
    walk("2024-03-05T09:00").write_csv("elsewhere/2.csv")
    Path("days/more").symlink_to("../elsewhere")
    Path("days/loop").symlink_to(".")
    assert "1,800 ticks" in olsen("clean days -o out.csv").err
    Path("days/3.csv").symlink_to("gone.csv")
    assert "days/3.csv: cannot read it" in olsen("clean days", 2).err


def test_sheets_and_lists_that_are_passed_over_are_named(olsen):
    rows = [{"time": 1_709_629_200 + n, "price": 5} for n in range(3)]
    Path("t.json").write_text(json.dumps({"trades": rows, "late": [{"t": 1, "p": 5}]}))
    assert "Not reading t.json/late" in olsen("clean t.json").err
    book = openpyxl.Workbook()
    book.create_sheet("old").sheet_state = "hidden"
    for sheet in book:
        for row in (["time", "price"], *(list(row.values()) for row in rows)):
            sheet.append(row)
    book.save("t.xlsx")
    assert "Not reading t.xlsx/old" in olsen("clean t.xlsx").err


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        ({"EURUSD.csv": 1.08, "USDJPY.csv": 150}, {"EURUSD": 100, "USDJPY": 100}),
        ({"EURUSD.csv": 1.08, "AUDNZD.csv": 1.08}, {"EURUSD": 100, "AUDNZD": 100}),
        ({"gold.csv": 2000, "silver.csv": 23}, {"gold": 100, "silver": 100}),
        ({"GE_jan.csv": 9, "GE_feb.csv": 9, "MAR.csv": 9}, {"GE": 200, "MAR": 100}),
        ({"GE_jan.csv": 9, "GE_feb.csv": 9, "F_jan.csv": 9}, {"GE": 200, "F": 100}),
        ({"jan.csv": 100, "feb.csv": 150}, {"unnamed": 200}),
        ({"2024Q1.csv": 100, "2024Q2.csv": 150}, {"unnamed": 200}),
        ({"IBM_PRE.csv": 100, "IBM_RTH.csv": 100}, {"unnamed": 200}),
        ({"FX_EURUSD.csv": 1.08, "FX_GBPUSD.csv": 1.27}, {"EURUSD": 100, "GBPUSD": 100}),
        ({"ZWH4.csv": 600, "ZWZ4.csv": 600}, {"ZWH4": 100, "ZWZ4": 100}),
        ({"train.csv": 100, "test.csv": 100}, {"unnamed": 200}),
    ],
)
def test_files_one_after_the_other_are_told_apart(instruments, levels, expected):
    assert instruments(levels) == expected


def test_files_that_may_be_one_instrument_or_two_are_refused(instruments):
    with pytest.raises(pipeline.InputError, match=r"one ends at 1\.0.*instrument=NAME"):
        instruments({"eurusd.csv": 1.08, "gbpusd.csv": 1.27})
    with pytest.raises(pipeline.InputError, match="side by side"):
        instruments({"7203.csv": 3600, "6758.csv": 13_000}, hours_apart=0)
    with pytest.raises(pipeline.InputError, match="one ends at 3"):
        instruments({"7203.csv": 3600, "6758.csv": 13_000})


def test_nameless_files_beside_a_named_one_are_told_apart(olsen, walk):
    walk("2024-03-04T09:00", 1.08).write_csv("EURUSD.csv")
    walk("2024-03-04T09:00", 150).write_csv("USDJPY.csv")
    assert "of 5 instruments" in olsen("clean ticks.csv EURUSD.csv USDJPY.csv -o out.csv").err


def test_nameless_results_of_two_pairs_stay_two_instruments(olsen, walk):
    for hour, (name, level) in enumerate({"EURUSD": 1.08, "USDJPY": 150}.items()):
        walk(f"2024-03-04T1{hour * 3}:00", level).write_csv(f"{name}.csv")
        olsen(f"clean {name}.csv -o out/")
    highs = pipeline.clean_bars("out/").group_by("instrument").agg(pl.max("high").round())
    assert highs.sort("high")["instrument"].to_list() == ["EURUSD", "USDJPY"]


def test_a_file_that_is_given_twice_is_refused(olsen):
    Path("copy.csv").write_bytes(Path("ticks.csv").read_bytes())
    for inputs in ("ticks.csv copy.csv", ". ticks.csv"):
        assert "would count twice" in olsen(f"clean {inputs}", 2).err


def test_each_row_can_be_joined_back_to_its_input(olsen, market):
    inputs = {"a.csv": market[::2], "b.csv": market[1::2].reverse()}
    for name, ticks in inputs.items():
        Path(name).write_text("A title\n" + ticks.with_columns(input_row=7).write_csv())
    olsen("clean a.csv b.csv -o out.parquet")
    for (name,), rows in read("out.parquet").group_by("input_file"):
        assert rows["input_row"].sort().to_list() == list(range(4500))
        assert inputs[name][rows["input_row"]]["time"].equals(rows["time"])
        assert (rows["input_input_row"] == "7").all()
    assert "input_file" not in olsen("clean a.csv").out


def test_sources_in_files_of_their_own_are_merged_by_time(olsen, market):
    # Separate files cannot tell in which order two instruments' ticks of one stamp came.
    market = market.filter(pl.col("instrument").n_unique().over("time") == 1)
    config = {"instruments": {"C": {"sources": ["A", "B"]}}}
    parts = pipeline.clean(market.partition_by("instrument"), config=config, mode="realtime")
    whole = pipeline.clean(market, config=config, mode="realtime")
    assert parts["instrument"].rle().len() > 1000
    verdicts = ["instrument", "accepted", "credibility"]
    assert parts.select(verdicts).equals(whole.select(verdicts))


def test_no_output_takes_the_place_of_a_file_in_an_input_folder(olsen):
    before = Path("ticks.csv").read_bytes()
    for command in ("bars . -o", "volatility . -o", "report . -o", "clean . --state-out"):
        assert "would overwrite" in olsen(f"{command} ticks.csv", 2).err
    assert Path("ticks.csv").read_bytes() == before
