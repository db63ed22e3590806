"""A state is whole, and no order of runs on it loses or spoils a row."""

from pathlib import Path

import pandas as pd
import polars as pl
import pytest
from polars import read_parquet as read
from polars.testing import assert_frame_equal

import pipeline
from pipeline.olsen.statefile import read_state

SAME = "--state-in state --state-out state"


@pytest.fixture
def months(olsen, walk):
    """Three months of one instrument, as 1.csv to 3.csv."""
    months = [walk(f"2024-0{n}-10T15:00", instrument="IBM") for n in (1, 2, 3)]
    for number, ticks in enumerate(months, 1):
        ticks.write_csv(f"{number}.csv")
    return months


@pytest.fixture
def spread(olsen, walk):
    """Negative prices in local time and with no name, which only their settings make sense of."""
    ticks = walk("2024-01-31T10:00", count=1800).select(
        pl.col("time").dt.replace_time_zone(None), level=(pl.col("price") - 200).round(4)
    )
    ticks[:900].write_csv("1.csv"), ticks[900:].write_csv("2.csv"), ticks.write_csv("both.csv")
    Path("s.toml").write_text('kind = "points"\n[input]\nprice = "level"')
    flags = "--config s.toml --time-zone Asia/Tokyo --instrument SPREAD"
    olsen(f"clean both.csv -o both.parquet {flags}")
    olsen(f"clean 1.csv -o 1.parquet --state-out state {flags}")
    assert read("both.parquet")["accepted"].all()


@pytest.mark.parametrize("mode", ["historical", "realtime"])
@pytest.mark.parametrize("output", ["out.csv", "out/"])
def test_a_repeated_run_gives_the_same_results_and_state(olsen, months, mode, output):
    def stored():
        paths = [Path("state"), *Path().glob("out.csv"), *Path().glob("out/*/*")]
        return {path: path.read_bytes() for path in paths}

    for flags in ("1.csv --state-out state", f"2.csv {SAME}", f"3.csv {SAME} --weak"):
        olsen(f"clean {flags} --mode {mode} -o {output}")
        first = stored()
        olsen(f"clean {flags} --mode {mode} -o {output}")
        assert stored() == first


def test_a_file_that_has_grown_is_cleaned_again_but_not_one_that_has_shrunk(olsen, months):
    olsen("clean 1.csv -o out/ --state-out state")
    for count in (400, 900):
        months[1][:count].write_csv("2.csv")
        olsen(f"clean 2.csv -o out/ {SAME}")
    months[1][:400].write_csv("2.csv")
    assert "fewer ticks of 'IBM'" in olsen(f"clean 2.csv -o out/ {SAME}", 2).err
    olsen("clean 3.csv -o out/ --state-in state")
    expected = pipeline.clean(pl.concat(months))
    assert_frame_equal(read("out/").select(expected.columns).sort("seq"), expected)


@pytest.mark.parametrize("rows", [slice(900), slice(900, 1800), slice(2697, None), slice(5, 9)])
def test_ticks_that_the_state_is_past_change_nothing(olsen, months, walk, rows):
    olsen("clean 1.csv 3.csv -o out.csv --state-out state")
    before = Path("out.csv").read_bytes(), Path("state").read_bytes()
    april = walk("2024-04-10T15:00", instrument="IBM")
    pl.concat([pl.concat(months)[rows], april[: 0 if rows.stop else None]]).write_csv("t.csv")
    assert "Nothing was written" in olsen(f"clean t.csv -o out.csv {SAME}", 2).err
    assert (Path("out.csv").read_bytes(), Path("state").read_bytes()) == before


def test_the_ticks_that_the_state_has_seen_can_be_left_out(olsen, months):
    olsen("clean 1.csv -o out/ --state-out state")
    olsen("clean 1.csv 2.csv -o out/ --state-in state --from 2024-02-01")
    assert read("out/")["accepted"].to_list() == [True] * 1800


@pytest.mark.parametrize(("wrong", "shift"), [(range(897, 900), "5y"), (range(900, 905), "-1y")])
def test_misdated_ticks_at_the_seam_do_not_break_the_chain(olsen, months, wrong, shift):
    time = pl.col("time")
    misdated = pl.when(pl.row_index().is_in(wrong)).then(time.dt.offset_by(shift)).otherwise(time)
    ticks = pl.concat(months[:2]).with_columns(misdated)
    first = pipeline.clean(ticks[:900], state_out="state")
    second = pipeline.clean(ticks[900:], state_in="state")
    assert_frame_equal(pl.concat([first, second]), pipeline.clean(ticks))


def test_waiting_rows_are_not_written_over(olsen, months):
    olsen("clean 1.csv -o 1.parquet --state-out a")
    assert "would write over them" in olsen("clean 2.csv -o 2.parquet --state-out a", 2).err
    assert not Path("2.parquet").exists()
    olsen("clean 2.csv -o 2.parquet --state-in a --state-out b")
    olsen("clean 3.csv -o 3.parquet --state-in b --state-out a")
    assert "would write over them" in olsen("clean 1.csv -o 1.parquet --state-out a", 2).err
    olsen("clean --state-in a -o 4.parquet")
    assert read("?.parquet")["seq"].to_list() == list(range(2700))


def test_a_state_keeps_its_settings_and_its_instrument(olsen, spread):
    assert "settings that state records" in olsen("clean 2.csv -o 2.parquet --state-in state").err
    assert_frame_equal(read("?.parquet"), read("both.parquet"))


def test_given_settings_go_over_the_states_one_by_one(olsen, spread):
    Path("new.toml").write_text("warm_up_ticks = 1000")
    olsen(f"clean 2.csv -o 2.parquet {SAME} --config new.toml")
    rows = read("2.parquet")
    assert rows["accepted"].all() and rows.filter("warming_up")["seq"].max() == 999
    assert read_state("state").made_by.settings.defaults == {
        "kind": "points",
        "warm_up_ticks": 1000,
    }


def test_python_uses_the_states_settings_too(olsen, spread):
    rest = pipeline.clean("2.csv", state_in="state")
    assert_frame_equal(rest, read("both.parquet").tail(rest.height).drop("unreadable"))
    assert pipeline.OlsenFilter.load("state").update("2024-02-01", price=rest["price"][0]).accepted


def test_a_lone_file_carries_on_the_instrument_in_its_name(olsen, walk):
    for name, level in {"EURUSD": 1.08, "USDJPY": 150}.items():
        walk("2024-01-10T15:00", level).write_csv(f"{name}_jan.csv")
    walk("2024-02-10T15:00", 150).write_csv("USDJPY_feb.csv")
    olsen("clean EURUSD_jan.csv USDJPY_jan.csv -o out/ --state-out state")
    olsen("clean USDJPY_feb.csv -o out/ --state-in state")
    assert dict(read("out/")["instrument"].value_counts().rows()) == {"EURUSD": 900, "USDJPY": 1800}


def test_an_export_keeps_the_waiting_rows_and_the_settings(olsen, spread):
    olsen("checkpoint export state -o state")
    olsen("clean 2.csv -o 2.parquet --state-in state")
    assert_frame_equal(read("?.parquet"), read("both.parquet"))


def test_an_export_of_several_states_keeps_the_rows_of_each(olsen, months):
    olsen("clean 1.csv -o a.parquet --state-out a")
    olsen("clean ticks.csv -o b.parquet --state-out b")
    olsen("checkpoint export a b -o both")
    olsen("clean --state-in both -o c.parquet")
    assert sum(read(f"{name}.parquet").height for name in "abc") == 9900
    assert "waiting rows of 'IBM'" in olsen("checkpoint export a both -o c", 2).err

    Path("s.toml").write_text("threshold = 0.4")
    olsen("clean 1.csv -o a.parquet --state-out a --config s.toml")
    assert "different settings" in olsen("checkpoint export a b -o c", 2).err


@pytest.mark.parametrize("index", [None, "time", "label", ["label", "time"]])
def test_chained_pandas_frames_equal_one_with_their_index(olsen, months, index):
    ticks = pl.concat(months).with_columns(label="n" + pl.row_index().cast(pl.String)).to_pandas()
    ticks["time"] = ticks["time"].dt.tz_convert("Europe/Zurich")
    ticks = ticks.set_index(index) if index else ticks
    parts = [
        pipeline.clean(ticks[:900], state_out="state"),
        pipeline.clean(ticks[900:1800], state_in="state", state_out="state"),
        pipeline.clean(ticks[1800:], state_in="state"),
    ]
    assert len(parts[0]) < 900
    pd.testing.assert_frame_equal(pd.concat(parts), pipeline.clean(ticks))


def test_python_and_the_command_carry_on_from_each_other(olsen, months):
    first = pipeline.clean(months[0].to_pandas(), state_out="state")
    olsen(f"clean 2.csv -o 2.parquet {SAME}")
    third = pipeline.clean(months[2].to_pandas().set_index("time"), state_in="state")
    assert [*first["seq"], *read("2.parquet")["seq"], *third["seq"]] == list(range(2700))
    assert read("2.parquet").columns == [*first.columns, "unreadable"]
    assert (third.index == third["time"]).all()


def test_a_growing_file_is_carried_on_from_where_each_run_ended(olsen, months):
    for count in (1, 2, 3):
        pl.concat(months[:count]).write_csv("all.csv")
        flags = f"{SAME} --from 2024-0{count}-01" if count > 1 else "--state-out state"
        olsen(f"clean all.csv -o {count}.parquet {flags}")
    olsen("clean --state-in state -o 4.parquet")
    olsen("clean all.csv -o whole.parquet")
    assert_frame_equal(read("?.parquet"), read("whole.parquet"))


def test_a_corrected_file_repeats_its_run(olsen, months):
    olsen("clean 1.csv -o out/ --state-out state")
    months[1].with_columns(pl.col("price") + 9 * (pl.row_index() == 7)).write_csv("2.csv")
    olsen(f"clean 2.csv -o out/ {SAME}")
    months[1].write_csv("2.csv")
    olsen("clean 2.csv -o out/ --state-in state")
    assert read("out/")["accepted"].to_list() == [True] * 1800


@pytest.mark.parametrize(("seconds", "ticks_to_a_stamp"), [(86_400, 1), (1, 10)])
def test_a_stamp_that_two_exports_both_have_is_refused(olsen, seconds, ticks_to_a_stamp):
    row = pl.int_range(400, eager=True)
    ticks = pl.DataFrame(
        {"time": 1_704_067_200 + row // ticks_to_a_stamp * seconds, "price": 50 + row % 3 / 100}
    )
    pipeline.clean(ticks[:200], state_out="state")
    with pytest.raises(pipeline.InputError, match="has seen some of these ticks"):
        pipeline.clean(ticks[200 - ticks_to_a_stamp :], state_in="state")
    assert pipeline.clean(ticks[200:], state_in="state")["seq"][-1] == 399


def test_an_earlier_run_does_not_set_the_state_back(olsen, months):
    olsen("clean 1.csv -o out/ --mode realtime --state-out state")
    olsen(f"clean 2.csv -o out/ --mode realtime {SAME}")
    assert "set it back" in olsen("clean 1.csv -o out/ --mode realtime --state-out state", 2).err


def test_a_state_keeps_the_unit_of_prices(olsen, months):
    for number in (1, 2):
        months[number].with_columns((pl.col("price") * 1e6).round()).write_csv(f"{number}.csv")
    olsen("clean 1.csv -o 1.parquet --price-unit 1e-6 --state-out state")
    olsen("clean 2.csv -o 2.parquet --state-in state")
    assert read("2.parquet")["raw_price"].max() < 200


def test_a_file_named_after_another_ticker_does_not_carry_on_a_nameless_instrument(olsen, walk):
    files = {"EURUSD_jan.csv": 1.08, "USDJPY_feb.csv": 108, "EURUSD_mar.csv": 1.08}
    for month, (name, level) in enumerate(files.items(), 1):
        walk(f"2024-0{month}-10T15:00", level).write_csv(name)
        olsen(f"clean {name} -o out/ --mode realtime {SAME if month > 1 else '--state-out state'}")
    assert dict(read("out/")["instrument"].value_counts().rows()) == {
        "unnamed": 1800,
        "USDJPY": 900,
    }
