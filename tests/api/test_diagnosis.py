"""When a result looks wrong, the summary names the cause, and its advice mends it."""

import re
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import pipeline

START = 1_709_629_200_000
ROWS = np.arange(1200)
PRICES = 50 + np.rint(np.random.default_rng(1).normal(0, 1, 1200).cumsum()) / 100


@pytest.fixture
def clean(olsen):
    def clean(flags="", config="", code=0, time=START + ROWS * 1000, **prices):
        pl.DataFrame({"time": time, **(prices or {"price": PRICES})}).write_csv("t.csv")
        Path("s.toml").write_text(config)
        return olsen(f"clean t.csv -o out.csv --config s.toml {flags}", code).err

    return clean


def rejected(summary):
    return int(re.search(r"([\d,]+) rejected", summary)[1].replace(",", ""))


def test_a_sound_file_gets_no_advice(clean):
    placeholders = np.where(ROWS % 100 == 7, 0, PRICES)
    one_wrong_hour = START + ROWS * 1000 - 3_600_000 * (ROWS == 500)
    assert len(clean(time=one_wrong_hour, price=placeholders).splitlines()) == 5


def test_swapped_sides(clean):
    quotes = {"BID": PRICES + 0.02, "OFR": PRICES}
    flags = re.search(r"Give (--column .*)\.", clean(**quotes))[1]
    assert rejected(clean(flags, **quotes)) < 5


def test_stamps_that_lost_their_digits(clean):
    assert "1,200 rows share only 2 time stamps" in clean(time=START + ROWS // 600 * 10**7)


def test_the_end_of_summer_time(clean):
    utc = pl.Series(1_729_985_400_000 + ROWS * 10_000).cast(pl.Datetime("ms", "UTC"))
    clock = utc.dt.convert_time_zone("Europe/Zurich").dt.replace_time_zone(None)
    summary = clean(code=2, time=clock)
    assert not Path("out.csv").exists()
    assert "steps back by an hour at 2024-10-27 02:00" in summary and "Sort" not in summary
    assert rejected(clean("--time-zone Europe/Zurich", time=clock)) < 5
    assert rejected(clean("--time-zone UTC", time=clock)) > 5


def test_a_clock_that_steps_back_on_a_weekday_is_a_fault_of_the_feed(clean):
    clock = pl.Series(START + ROWS * 10_000 - 3_600_000 * (ROWS >= 900)).cast(pl.Datetime("ms"))
    assert "steps back by an hour" in clean(time=clock)


def test_small_disorder_needs_no_setting(clean):
    assert rejected(clean(time=START + ROWS * 100 - 140 * (ROWS % 10 == 9))) == 0


def test_true_zeros_and_negatives_need_no_setting(clean):
    assert rejected(clean(price=(PRICES - np.median(PRICES)).round(2))) < 5


def test_a_glob_that_matches_nothing(clean):
    summary = clean("--instrument EURUSD", '[instruments."eur*"]\n[instruments."EUR*"]')
    assert "'eur*'] matches no instrument" in summary and "'EUR*'" not in summary


def test_a_date_beyond_the_calendar(clean):
    assert "XNYS ends on 2044-12-30" in clean(config='calendar = "XNYS"', time=2_400_000_000 + ROWS)


def test_placeholders_among_instruments_of_different_levels_are_not_true_zeros(caplog):
    ticks = pl.concat(
        pl.DataFrame(
            {"time": range(1_700_000_000, 1_700_000_300), "instrument": name}
        ).with_columns(price=level * (pl.row_index() % 50 != 49))
        for name, level in {"EURUSD": 1.08, "XAUUSD": 2060.0}.items()
    )
    assert (~pipeline.clean(ticks)["accepted"]).sum() == 12
    assert not caplog.text


def test_instruments_that_were_taken_for_one(clean):
    mixed = {"price": PRICES * (1 + ROWS % 2), "line": np.where(ROWS % 2, "a", "b")}
    flags = re.search(r"give (--column instrument=line)\.", clean(code=2, **mixed))[1]
    assert "of 2 instruments" in clean(flags, **mixed)
    assert "of 1 instrument" in clean("--instrument A", **mixed)


def test_a_column_that_marks_the_wrong_ticks_does_not_stop_the_run(clean):
    is_wrong = ROWS % 20 == 19
    summary = clean(price=PRICES * (1 + is_wrong), label=np.where(is_wrong, "bad", "good"))
    assert rejected(summary) >= is_wrong.sum()
