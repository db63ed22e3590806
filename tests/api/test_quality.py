"""`olsen score` and `olsen tune`, on feeds whose answers are known."""

import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import pipeline
from pipeline.market.activity import Activity
from pipeline.quality import score, tune

START = 1_709_510_400  # a Monday


@pytest.fixture(autouse=True)
def few_trials(monkeypatch):
    for module, name in ((score, "USUAL_TRIAL"), (tune, "FIT"), (tune, "TEST")):
        monkeypatch.setattr(module, f"{name}_TICKS", 20_000)
    monkeypatch.setattr(score, "SWEEP_TRIAL_TICKS", 60_000)
    monkeypatch.setattr(score, "FAULTS", {kind: score.FAULTS[kind] for kind in ("spike", "burst")})


def walk(level, seconds=1, count=12_000):
    cents = np.rint(np.random.default_rng(4).normal(0, 1, count).cumsum())
    time = START + seconds * np.arange(count)
    return pl.DataFrame({"time": time, "price": level + (cents - np.median(cents)) / 100})


@pytest.mark.slow
def test_the_score_tells_losses_harm_and_sizes(olsen):
    ticks = walk(100).with_columns(pl.col("price") * (pl.row_index() % 3000 != 1500))
    ticks.write_csv("walk.csv")
    text = " ".join(olsen("score walk.csv -o sizes.csv").out.split())
    assert "out_of_domain 4 (0.033%) 4 (0.033%) a price is impossible" in text
    assert "in steps of 0.01 " in text and "wrong ticks let through" in text
    spikes = pl.read_csv("sizes.csv").filter(fault="spike")
    assert spikes.height == 4 and spikes["steps"].is_between(2, 40).all()
    assert spikes["bp"].to_list() == pytest.approx(spikes["steps"].to_list(), rel=0.3)  # at 100.00


def test_the_size_is_read_off_where_nine_in_ten_are_caught():
    errors = np.random.default_rng(0).uniform(0, 100, 20_000)
    caught = np.random.default_rng(1).random(len(errors)) < errors / 50
    which = {"fault": "spike", "cleaner": "olsen", "mode": "realtime", "level": 1e4, "weight": 1.0}
    catches = pl.DataFrame({"error": errors, "caught": caught, **which})
    never = catches.with_columns(fault=pl.lit("burst"), caught=pl.col("error") < 30)
    assert score._sizes([catches, never], 0.5)["steps"].to_list() == [
        pytest.approx(90, abs=4),
        None,
    ]


@pytest.mark.slow
def test_tuning_finds_the_calendar_and_keeps_the_other_settings(olsen):
    walk(0, seconds=90).write_csv("walk.csv")
    Path("old.toml").write_text('warm_up_ticks = 50\n[kafka]\nsasl.password = "hush"')
    assert "calendar = 'continuous'" in olsen("tune walk.csv -o new.toml --config old.toml").err
    found = tomllib.loads(Path("new.toml").read_text())
    assert found.items() >= {"warm_up_ticks": 50, "calendar": "continuous"}.items()
    assert "kafka" not in found
    assert pipeline.clean("walk.csv", config="new.toml")["accepted"].mean() > 0.99


@pytest.mark.slow
def test_the_cost_of_a_miss_moves_the_settings_and_the_result_is_never_worse():
    cheap, dear = (pipeline.tune(walk(100), miss_cost=cost).later for cost in (0.01, 1000))
    assert dear["missed"][1] < cheap["missed"][1]
    assert all(each["cost"][1] <= each["cost"][0] for each in (cheap, dear))


def test_the_calendar_is_told_by_when_the_ticks_come():
    minutes = np.arange(10 * 1440)
    day, clock = minutes // 1440 % 7, minutes % 1440
    for name, is_open in {
        "continuous": day >= 0,
        "fx": (day < 4) | ((day == 4) & (clock < 21 * 60)) | ((day == 6) & (clock >= 21 * 60)),
        "XNYS": (day < 5) & (clock >= 870) & (clock < 1260),
    }.items():
        activity = Activity()
        activity.add((START - 28 * 86_400 + 60 * minutes[is_open]) * 10**9)
        assert activity.calendar() == name


def test_too_few_ticks_are_refused(olsen):
    walk(100, count=900).write_csv("few.csv")
    assert "needs 1,500 ticks" in olsen("score few.csv", 2).err
    assert "the busiest has 900" in olsen("tune few.csv", 2).err
