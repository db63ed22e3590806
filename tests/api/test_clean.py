"""`olsen clean`, as a user runs it."""

import os
import pty
import subprocess
import sys
import termios
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars import read_parquet as read
from polars.testing import assert_frame_equal

from pipeline.cleaning import backlog
from pipeline.cleaning.cleaner import Cleaner
from pipeline.files.formats import text
from pipeline.olsen.bank import FilterBank
from pipeline.olsen.statefile import read_state
from pipeline.settings import Settings
from pipeline.ticks.records import Role, make_ticks, origin_id

OLSEN = [sys.executable, "-m", "pipeline", "clean"]


def records(ticks, bank):
    return make_ticks(
        ticks["time"].dt.epoch("ns").to_numpy(),
        {side: ticks[side].to_numpy() for side in ("bid", "ask")},
        slot=[bank.slot(name) for name in ticks["instrument"]],
        origin=[origin_id(name) for name in ticks["origin"]],
    )


def filter_directly(ticks, mode="historical", bank=None):
    """The filter's own verdicts, in the order of the ticks."""
    bank = bank or FilterBank()
    realtime, historical = bank.process(records(ticks, bank))
    final = {(each["slot"], each["seq"]): each for each in (*historical, *bank.flush())}
    return (
        realtime if mode == "realtime" else np.array([final[v["slot"], v["seq"]] for v in realtime])
    )


def assert_verdicts(results, verdicts):
    for name in ("seq", "accepted", "credibility", "warming_up"):
        np.testing.assert_array_equal(results[name], verdicts[name])
    np.testing.assert_array_equal(results.select("bid", "ask"), verdicts["values"][:, :2])


@pytest.mark.parametrize("mode", ["historical", "realtime"])
def test_each_row_gets_its_own_verdict_in_its_own_place(olsen, market, mode, monkeypatch):
    monkeypatch.setattr(text, "FIRST_BLOCK", 9000)
    monkeypatch.setattr(text, "BLOCK", 40_000)
    said = olsen(f"clean ticks.csv -o out.parquet --mode {mode}").err
    results, verdicts = read("out.parquet"), filter_directly(market, mode)
    assert_verdicts(results, verdicts)
    assert results["raw_bid"].equals(market["bid"].fill_nan(None))
    assert results["fault"].fill_null("").equals(market["fault"])
    assert f"9,000 ticks of 3 instruments\n  {(~verdicts['accepted']).sum()} rejected" in said
    assert ("hindsight" in said) == ("decided_at" in results.columns) == (mode == "historical")


def test_only_accepted_leaves_out_the_rejected(olsen):
    olsen("clean ticks.csv -o all.parquet")
    olsen("clean ticks.csv -o good.parquet --only-accepted")
    assert not read("all.parquet")["accepted"].all()
    assert_frame_equal(read("good.parquet"), read("all.parquet").filter("accepted"))


@pytest.mark.slow
def test_twelve_chained_runs_equal_one(olsen, market):
    olsen("clean ticks.csv -o year.parquet")
    for month, ticks in enumerate(market.iter_slices(750)):
        ticks.write_csv("month.csv")
        flags = "--state-in state " * (month > 0) + "--state-out state" * (month < 11)
        olsen(f"clean month.csv -o {month}.parquet {flags}")
    months = pl.concat(read(f"{month}.parquet") for month in range(12))
    assert read("0.parquet").height < 750
    assert_frame_equal(*(each.sort("instrument", "seq") for each in (months, read("year.parquet"))))


def test_rows_that_wait_in_a_state_are_never_lost(olsen, market):
    assert "without a final verdict" in olsen("clean ticks.csv -o a.parquet --state-out state").err
    assert "would lose" in olsen("clean ticks.csv --state-in state --mode realtime", 2).err
    olsen("clean --state-in state -o b.parquet")
    both = pl.concat([read("a.parquet"), read("b.parquet")]).sort("instrument", "seq")
    assert_verdicts(both, filter_directly(market.sort("instrument", maintain_order=True)))


def test_rows_behind_a_quiet_instrument_wait_on_disk_with_the_same_verdicts(market, monkeypatch):
    monkeypatch.setattr(backlog, "ROWS_IN_MEMORY", 500)
    ticks = market.filter((pl.col("instrument") != "A") | ~pl.row_index().is_between(30, 8000))
    cleaner, in_memory = Cleaner(Settings()), []

    def add(*rows):
        held = [each.ticks for each in cleaner.backlog._batches]
        in_memory.append((sum(isinstance(each, pl.DataFrame) for each in held), len(held)))
        backlog.Backlog.add(cleaner.backlog, *rows)

    monkeypatch.setattr(cleaner.backlog, "add", add)
    results = pl.concat(cleaner.run(ticks.iter_slices(250), ticks.schema))
    assert_verdicts(results, filter_directly(ticks))
    assert max(count for count, _ in in_memory) == 2 and max(held for _, held in in_memory) > 15


def test_earlier_ticks_only_build_the_filter_up(olsen, market):
    start = market["time"][4000]
    olsen(f"clean ticks.csv -o out.parquet --from {start.isoformat()}")
    bank, earlier = FilterBank(), market.filter(pl.col("time") < start)
    ticks = records(earlier, bank)
    ticks["role"] = Role.BUILD_UP
    bank.process(ticks)
    assert_verdicts(read("out.parquet"), filter_directly(market[earlier.height :], bank=bank))


def test_a_bad_stamp_after_the_start_still_gets_its_verdict(olsen):
    stamps = ["2024-03-04", "junk", "2024-03-05", "2024-03-01", "junk", "2024-03-06"]
    Path("t.csv").write_text("time,price\n" + "".join(f"{stamp},1\n" for stamp in stamps))
    olsen("clean t.csv -o out.parquet --from 2024-03-05")
    assert read("out.parquet")["time"].dt.day().to_list() == [5, 1, None, 6]


def test_a_second_pass_or_a_seed_starts_with_what_was_learned(olsen, market):
    olsen("clean ticks.csv -o cold.parquet --state-out weak --weak")
    olsen("clean ticks.csv -o twice.parquet --two-pass")
    olsen("clean ticks.csv -o seeded.parquet --seed-from weak")
    bank = FilterBank()
    for name, checkpoint in read_state("weak").checkpoints.items():
        bank.seed(name, checkpoint)
    assert_verdicts(read("seeded.parquet"), filter_directly(market, bank=bank))
    assert_frame_equal(read("twice.parquet"), read("seeded.parquet"))
    assert read("cold.parquet").height == market.height
    assert read("twice.parquet")["warming_up"].sum() < read("cold.parquet")["warming_up"].sum()


def test_a_new_instrument_is_seeded_from_the_one_it_is_like(olsen, market):
    olsen("clean ticks.csv -o old.parquet --state-out state")
    new = market.filter(instrument="B").with_columns(instrument=pl.lit("B2"))
    new.write_csv("new.csv")
    assert "no 'B2' to learn from" in olsen("clean new.csv --seed-from state", 2).err
    olsen("clean new.csv -o new.parquet --seed-from state --like B")
    bank = FilterBank()
    bank.seed("B2", read_state("state").checkpoints["B"])
    assert_verdicts(read("new.parquet"), filter_directly(new, bank=bank))


def test_a_file_that_is_newest_first_stays_so(olsen, market):
    market.reverse().write_csv("back.csv")
    olsen("clean back.csv -o out.parquet")
    assert_verdicts(read("out.parquet").reverse(), filter_directly(market))


@pytest.mark.parametrize("shape", ["bars", "separate rows"])
def test_a_spike_is_found_in_bars_and_in_separate_rows(olsen, shape):
    price = 50 + np.random.default_rng(1).normal(0, 0.01, 600).cumsum().round(2)
    ticks = pl.DataFrame({"time": 1709649600 + np.arange(600), "price": price})
    spike = 7 * (np.arange(600) == 400)
    if shape == "bars":
        ticks = ticks.select(
            "time", open="price", high=price + 0.01 + spike, low=price - 0.01, close="price"
        )
    else:
        ticks = ticks.with_columns(
            price=price + spike, type=pl.Series(["bid", "trade", "ask"] * 200)
        )
    ticks.write_csv("t.csv")
    olsen("clean t.csv -o out.parquet")
    assert (~read("out.parquet")["accepted"]).arg_true().to_list() == [400]


def test_names_that_clash_are_kept_and_bad_rows_are_reported(olsen):
    Path("t.csv").write_text("time,sym,price,seq,input_seq\n2024-03-05,X,1,a,b\nsoon,X,1,c,d")
    said = olsen("clean t.csv -o out.parquet --instrument Y").err
    found = read("out.parquet").select("instrument", "sym", "reason", "input_input_seq").rows()
    assert found == [("Y", "X", "ok", "a"), ("Y", "X", "missing", "c")]
    assert "t.csv, line 3: time=soon" in said


def test_a_header_alone_gives_a_header_alone(olsen):
    Path("t.csv").write_text("time,price\n")
    (header,) = olsen("clean t.csv").out.splitlines()
    assert header.startswith("time,instrument,price,raw_price,accepted,")


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        ("-o ticks.csv", "would overwrite"),
        ("--state-out ticks.csv", "would overwrite"),
        ("-o same --state-out same", "would overwrite"),
        ("-o out.csv --state-out no/state", "writable folder"),
        ("--state-in ticks.csv", "not a state file"),
        ("absent.csv", "absent.csv: cannot read it"),
        ("--two-pass --mode realtime", "hindsight"),
        ("--weak", "--state-out"),
        ("--from soon", "'soon'"),
        ("--time-zone Mars", "no time zone 'Mars'"),
        ("--column bid=nope", "cannot find 'nope'"),
    ],
)
def test_bad_usage_is_refused_before_anything_is_written(olsen, flags, message):
    before = Path("ticks.csv").read_bytes()
    assert message in olsen(f"clean ticks.csv {flags}", 2).err
    assert [path.read_bytes() for path in Path().iterdir()] == [before]


@pytest.mark.slow
def test_a_pipe_in_and_out_with_a_progress_bar_on_the_terminal(olsen):
    expected = olsen("clean ticks.csv")
    screen, terminal = pty.openpty()
    termios.tcsetwinsize(terminal, (24, 80))
    ticks = Path("ticks.csv").read_bytes()
    done = subprocess.run([*OLSEN, "-"], input=ticks, stdout=subprocess.PIPE, stderr=terminal)
    os.close(terminal)
    with os.fdopen(screen, "rb", buffering=0) as shown:
        assert b" left" in shown.read(10_000)
    assert done.stdout.decode() == expected.out and " left" not in expected.err


@pytest.mark.slow
def test_an_output_with_no_room_is_named_without_a_traceback(olsen):
    with Path("/dev/full").open("w") as full:
        done = subprocess.run([*OLSEN, "ticks.csv"], stdout=full, stderr=subprocess.PIPE, text=True)
    assert done.returncode == 2
    assert done.stderr.endswith("cannot write the output: No space left on device\n")


def test_help_loads_no_heavy_library():
    code = "import sys, pipeline.cli; print({'numpy', 'polars', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True) == "set()\n"
