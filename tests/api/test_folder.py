"""A folder of results has each tick once, after any sequence of runs, repeats and crashes."""

import contextlib
import itertools
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from pipeline.cli import main
from pipeline.files.output import replacement

OLSEN = [sys.executable, "-m", "pipeline", "clean"]


def folder():
    return pl.read_parquet("out/")


def files():
    return {path: path.read_bytes() for path in Path("out").rglob("*") if path.is_file()}


def assert_holds(*inputs):
    rows = folder().select(pl.col("time").dt.cast_time_unit("us"), price="raw_price")
    expected = pl.concat(each.select("time", "price") for each in inputs)
    assert_frame_equal(rows, expected, check_row_order=False)


def save(name, ticks):
    Path(name).parent.mkdir(exist_ok=True)
    ticks.write_csv(name)
    return ticks


@pytest.fixture
def january(olsen, walk):
    """Three days of ticks, which are in the folder already."""
    ticks = save("jan.csv", walk("2024-01-10T15:00", seconds=200, instrument="IBM"))
    olsen("clean jan.csv -o out/")
    return ticks


@pytest.mark.parametrize("has_origins", [True, False])
def test_two_venues_on_one_clock_are_both_kept(olsen, walk, has_origins):
    nyse = walk("2024-03-04T15:00", instrument="IBM")
    arca = nyse.with_columns(pl.col("price") + 0.01 * (pl.row_index() % 3))
    for venue, ticks in {"nyse": nyse, "arca": arca}.items():
        save(f"{venue}/IBM.csv", ticks.with_columns(origin=pl.lit(venue)) if has_origins else ticks)
        olsen(f"clean {venue}/IBM.csv -o out/")
    assert_holds(nyse, arca)
    olsen("clean nyse arca -o out/")
    assert_holds(nyse, arca)


def test_a_repeat_gives_the_same_table_and_new_settings_give_new_verdicts(olsen, january):
    before = files()
    assert "900 rows of the folder replaced" in olsen("clean jan.csv -o out/").err
    assert files() == before
    Path("s.toml").write_text("threshold = 0.99999")
    olsen("clean jan.csv -o out/ --config s.toml")
    assert_holds(january)
    assert not folder()["accepted"].all()


@pytest.mark.parametrize("flags", ["--time-zone Asia/Tokyo", "--instrument X", "--price-unit 100"])
def test_a_file_that_is_read_in_another_way_replaces_its_rows(olsen, walk, flags):
    ticks = walk("2024-01-10T15:00", seconds=200)
    save("t.csv", ticks.with_columns(pl.col("time").dt.replace_time_zone(None)))
    olsen("clean t.csv -o out/")
    olsen(f"clean t.csv -o out/ {flags}")
    olsen(f"clean t.csv -o alone/ {flags}")
    assert_frame_equal(folder(), pl.read_parquet("alone/"), check_row_order=False)


def test_two_columns_of_one_file_are_two_instruments(olsen, walk):
    ticks = walk("2024-01-10T15:00")
    save("t.csv", ticks.select("time", a="price", b=pl.col("price") + pl.row_index() % 2))
    for name in "ab":
        olsen(f"clean t.csv -o out/ --column price={name} --instrument {name}")
    assert dict(folder()["instrument"].value_counts().rows()) == {"a": 900, "b": 900}


@pytest.mark.parametrize("name", ["jan.csv", "moved/other.csv"])
@pytest.mark.parametrize("rows", [slice(None), slice(300, None), slice(200, 500), slice(897, None)])
def test_another_export_of_the_same_ticks_adds_only_what_is_new(olsen, walk, january, name, rows):
    february = walk("2024-02-10T15:00", instrument="IBM")
    save(name, pl.concat([january[rows], february]) if rows.stop is None else january[rows])
    olsen(f"clean {name} -o out/")
    assert_holds(january, february if rows.stop is None else february.clear())
    assert pipeline.read("out/")["time"].is_sorted()


def test_a_corrected_file_takes_the_place_of_its_first_delivery(olsen, january):
    row, time = pl.row_index(), pl.col("time")
    wrong = january.with_columns(
        price=pl.col("price") + 5 * row.is_in([0, 400, 899]),
        time=pl.when(row == 600).then(time.dt.offset_by("-9y")).otherwise(time),
    )
    shutil.rmtree("out")
    for delivery in (wrong, january.filter(row != 77)):
        save("jan.csv", delivery)
        olsen("clean jan.csv -o out/")
        assert_holds(delivery)


@pytest.mark.parametrize(("name", "every"), [("other.csv", 50), ("jan.csv", 1)])
def test_ticks_that_may_or_may_not_be_the_same_change_nothing(olsen, january, name, every):
    before = files()
    save(name, january.with_columns(pl.col("price") + (pl.row_index() % every == 0)))
    assert "nothing was written" in olsen(f"clean {name} -o out/", 2).err
    assert files() == before


def test_a_name_that_is_used_again_for_other_days_adds_them(olsen, january):
    later = save("jan.csv", january.with_columns(pl.col("time").dt.offset_by("1mo")))
    olsen("clean jan.csv -o out/")
    assert_holds(january, later)


def test_equal_trades_on_both_sides_of_a_cut_are_two_ticks(olsen):
    seconds = 1_709_564_400 + np.arange(400) // 4
    ticks = pl.DataFrame({"time": seconds, "instrument": "IBM", "price": 190.0})
    for part in (ticks[:202], ticks[202:]):
        save("part.csv", part)
        olsen("clean part.csv -o out/")
    assert folder().height == 400


def test_the_bar_at_which_two_exports_meet_is_one_bar(olsen):
    prices = dict.fromkeys(("open", "high", "low", "close"), 190 + np.arange(400) % 3)
    bars = pl.DataFrame({"time": 1_709_564_400 + 60 * np.arange(400), **prices})
    for number, part in enumerate((bars[:201], bars[200:])):
        save(f"{number}.csv", part)
        olsen(f"clean {number}.csv -o out/")
    assert folder().height == 400


def test_inputs_of_one_run_that_overlap_are_refused(olsen, january):
    save("1.csv", january[:600]), save("2.csv", january[400:])
    for output in ("new/", "new.csv"):
        assert "would count twice" in olsen(f"clean 1.csv 2.csv -o {output}", 2).err
    save("2.csv", january[590:])
    assert "would be in it twice" in olsen("clean 1.csv 2.csv -o new/", 2).err
    assert not list(Path("new").iterdir())


def test_only_accepted_also_removes_the_rows_that_it_rejects(olsen, january):
    Path("s.toml").write_text("threshold = 0.99")
    olsen("clean jan.csv -o one.parquet --config s.toml --only-accepted")
    olsen("clean jan.csv -o out/ --config s.toml --only-accepted")
    accepted = pl.read_parquet("one.parquet")
    assert 0 < accepted.height < 900 and folder()["seq"].equals(accepted["seq"])
    olsen("clean jan.csv -o out/")
    assert_holds(january)


def test_runs_with_other_columns_leave_one_table(olsen, january):
    olsen("clean ticks.csv -o out/")
    rows = folder()
    assert (rows["price"].count(), rows["fault"].count() > 0, rows.height) == (900, True, 9900)
    assert rows.filter(instrument="IBM")["input_file"].unique().to_list() == ["jan.csv"]


def test_verdicts_with_and_without_hindsight_share_no_folder(olsen, january):
    before = files()
    assert "historical verdicts" in olsen("clean ticks.csv -o out/ --mode realtime", 2).err
    assert "this is a folder" in olsen("bars jan.csv -o out/", 2).err
    assert files() == before
    olsen("clean jan.csv -o out/ --mode realtime")
    assert "decided_at" not in folder().columns


def test_rows_that_waited_in_a_state_come_out_twice_and_are_kept_once(olsen, walk):
    months = [save(f"{n}.csv", walk(f"2024-0{n}-10T15:00", instrument="IBM")) for n in (1, 2)]
    olsen("clean 1.csv -o out/ --state-out state")
    olsen("clean --state-in state -o out/")
    assert_holds(months[0])
    olsen("clean 2.csv --state-in state -o out/")
    assert_holds(*months)
    assert folder()["seq"].sort().to_list() == list(range(1800))


def test_rows_that_waited_in_a_state_of_another_output_are_kept_once(olsen, walk):
    months = [save(f"{n}.csv", walk(f"2024-0{n}-10T15:00", instrument="IBM")) for n in (1, 2)]
    done = pipeline.clean(months[0], state_out="state").height
    for _ in range(2):
        olsen("clean 2.csv --state-in state -o out/")
        assert_holds(months[0][done:], months[1])


def test_an_extract_under_the_same_name_removes_no_row(olsen, january):
    save("jan.csv", pl.concat([january[:100], january[-100:]]))
    olsen("clean jan.csv -o out/")
    assert_holds(january)


@pytest.mark.parametrize("column", ["instrument", "origin"])
@pytest.mark.parametrize("is_named_first", [True, False])
def test_a_longer_export_may_gain_or_lose_a_name(olsen, walk, column, is_named_first):
    ticks = walk("2024-01-10T15:00", instrument="IBM", origin="NYSE")
    for rows, is_named in ((ticks[:500], is_named_first), (ticks, not is_named_first)):
        save("t.csv", rows if is_named else rows.drop(column))
        olsen("clean t.csv -o out/")
    assert_holds(ticks)


@pytest.mark.parametrize(("end", "start"), [(605, 303), (610, 600)], ids=["cut", "one stamp"])
def test_exports_that_overlap_in_stamps_of_many_trades(olsen, walk, end, start):
    ticks = walk("2024-01-10T15:00").with_columns(pl.col("time").gather(pl.row_index() // 10 * 10))
    for name, part in {"a.csv": ticks[:end], "b.csv": ticks[start:]}.items():
        save(name, part)
        olsen(f"clean {name} -o out/")
    assert_holds(ticks)


class Crash(BaseException):
    pass


@contextlib.contextmanager
def crash_after(renames):
    count, replace = itertools.count(), Path.replace

    def replace_or_crash(path, target):
        if next(count) == renames:
            raise Crash
        return replace(path, target)

    with pytest.MonkeyPatch.context() as patch, contextlib.suppress(Crash):
        patch.setattr(Path, "replace", replace_or_crash)
        yield


@pytest.mark.parametrize("seed", range(4))
def test_any_sequence_of_runs_and_crashes_keeps_each_tick_once(olsen, walk, seed, monkeypatch):
    monkeypatch.setattr(replacement, "BATCH_ROWS", 400)
    rng = np.random.default_rng(seed)
    venues = [
        walk("2024-01-10T15:00", seconds=400, seed=n, instrument="A", origin=n) for n in (1, 2)
    ]
    ticks = pl.concat(venues).sort("time").with_row_index("number")
    done, tried = set(), set()
    for _ in range(10):
        start, end = sorted(rng.choice(19, 2, replace=False) * 100)
        part = ticks[start:end].filter(pl.col("origin") != rng.integers(3))
        name = f"{rng.integers(3)}.parquet"
        part.write_parquet(name)
        tried.update(part["number"])
        with crash_after(rng.integers(8)):
            assert main(["clean", name, "-o", "out/"]) == 0
            done.update(part["number"])
        found = folder()["number"].to_list() if files() else []
        assert len(found) == len(set(found)) and done <= set(found) <= tried
        done.update(found)


@pytest.mark.slow
def test_a_run_that_is_killed_leaves_nothing_in_the_folder(olsen, january):
    before = files()
    count = 3_000_000
    pl.DataFrame({"time": 1.71e9 + np.arange(count), "price": 5.0}).write_parquet("long.parquet")
    with subprocess.Popen([*OLSEN, "long.parquet", "-o", "out/"]) as run:
        while not list(Path().glob(".out*/draft*")):
            assert run.poll() is None
            time.sleep(0.01)
        run.send_signal(signal.SIGKILL)
    assert files() == before
    olsen("clean jan.csv -o out/")
    assert not list(Path().glob(".out*"))


@pytest.mark.slow
def test_runs_at_the_same_time_take_turns(olsen, walk):
    ticks = [save(f"{n}.csv", walk("2024-01-10T15:00", seed=n, instrument=n)) for n in range(2)]
    runs = [subprocess.Popen([*OLSEN, f"{n % 2}.csv", "-o", "out/"]) for n in range(4)]
    assert [run.wait() for run in runs] == [0] * 4
    assert_holds(*ticks)
