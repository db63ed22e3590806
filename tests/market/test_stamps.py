"""Wild stamps that the filter has accepted leave bars, volatility and risk as they were."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from harness.stock import as_verdicts
from pipeline.agents.stages.bars import BarStage
from pipeline.agents.stages.volatility import VolatilityStage
from pipeline.ticks.times import as_datetimes, as_times
from tests.agents.stages.bench import Bench, verdicts

START, DAY = 1_709_546_400, 86_400  # a Monday morning
COUNT = 3000


def walk(seconds, seed=0, name="X"):
    prices = 100 * np.exp(np.random.default_rng(seed).normal(0, 1e-4, len(seconds)).cumsum())
    times = as_datetimes(np.array(seconds, np.int64) * 10**9)
    return pl.DataFrame({"time": times, "instrument": name, "price": prices})


TICKS = walk(START + 5 * np.arange(COUNT))


def later_by(days):
    return (pl.col("time") + dt.timedelta(days=days)).dt.cast_time_unit("ns")


def with_misdated(at, count, days):
    wrong = TICKS[at : at + count].with_columns(later_by(days), pl.col("price") * 1.02)
    return as_verdicts(pl.concat([TICKS[:at], wrong, TICKS[at:]]))


def figures(ticks):
    both = as_verdicts(
        pl.concat([ticks.select(TICKS.columns), walk(START + 7 * np.arange(2000), 1, "Y")])
    )
    found = (
        pipeline.volatility(ticks),
        pipeline.clean_bars(ticks, length="1m", past_only=True),
        pipeline.value_at_risk(both, {"X": 1, "Y": 1}),
    )
    return [each.drop("seq", strict=False) for each in found]


@pytest.mark.parametrize(
    ("at", "count", "days"),
    [
        (2000, 1, 1826),
        (2000, 1, 0.1),
        (2000, 6, 1),
        (2000, 200, 0.3),
        (2000, 900, 1826),
        (2000, 300, -1),
    ],
)
def test_misdated_ticks_change_nothing(at, count, days):
    for found, expected in zip(
        figures(with_misdated(at, count, days)), figures(as_verdicts(TICKS)), strict=True
    ):
        assert_frame_equal(found, expected, check_exact=True)


@pytest.mark.parametrize(
    ("at", "days"),
    [(0, 1826), (0, -START / DAY), (0, -100_000), (1, 30), (COUNT, 1826), (COUNT, 30)],
)
def test_a_wild_first_or_last_stamp_makes_no_bar(at, days):
    wild = TICKS[:1].with_columns(later_by(days))
    ticks = as_verdicts(pl.concat([TICKS[:at], wild, TICKS[at:]]))
    bars = pipeline.clean_bars(ticks, past_only=True)
    assert_frame_equal(bars, pipeline.clean_bars(as_verdicts(TICKS), past_only=True))
    expected = pipeline.volatility(as_verdicts(TICKS))["volatility"][-1]
    assert pipeline.volatility(ticks)["volatility"][-1] == expected


@pytest.mark.parametrize("at", [1, 2, 3])
def test_a_wild_stamp_among_the_very_first_does_not_condemn_the_rest(at):
    ticks = pl.concat([TICKS[:at], TICKS[at : at + 1].with_columns(later_by(30)), TICKS[at + 1 :]])
    assert pipeline.clean(ticks)["accepted"].not_().arg_true().to_list() == [at]


def test_with_hindsight_a_stamp_of_zero_makes_no_bar():
    found = pipeline.clean_bars(with_misdated(2000, 300, -START / DAY))
    assert_frame_equal(found, pipeline.clean_bars(as_verdicts(TICKS)))


def test_a_clock_that_was_wrong_for_long_is_followed_back_and_the_measure_starts_afresh():
    early = walk(START + 1826 * DAY + np.arange(20_000))
    right = walk(START + np.arange(30_000), 1)
    found = pipeline.volatility(as_verdicts(pl.concat([early, right])))
    expected = pipeline.volatility(as_verdicts(right))
    assert_frame_equal(found.tail(30_000).drop("seq"), expected.drop("seq"))


@pytest.mark.parametrize("past_only", [False, True])
@pytest.mark.parametrize(("days", "later"), [(0.7, 1), (3, 5), (30, 3), (900, 2000)])
def test_no_tick_is_lost_to_a_true_pause(days, later, past_only):
    seconds = np.append(START + 5 * np.arange(500), START + int(days * DAY) + 5 * np.arange(later))
    ticks = as_verdicts(walk(seconds))
    assert pipeline.clean_bars(ticks, past_only=past_only)["ticks"].sum() == len(ticks)
    assert pipeline.volatility(ticks)["seq"].to_list() == ticks["seq"].to_list()


def test_with_hindsight_each_tick_is_in_the_bar_of_its_own_time():
    shuffled = as_verdicts(
        pl.concat([TICKS[2000:], TICKS[:1000], TICKS[1010:2000], TICKS[1000:1010]])
    )
    assert_frame_equal(pipeline.clean_bars(shuffled), pipeline.clean_bars(as_verdicts(TICKS)))


def feed(bench, ticks):
    bench.step([verdicts("X", as_times(ticks["time"]), ticks["price"], seq=ticks["seq"].to_list())])


@pytest.mark.parametrize(("count", "days"), [(1, 1826), (900, 1826), (900, 0.4), (300, -1)])
def test_a_worker_passes_over_them_too_even_if_silence_follows(count, days):
    def published(kind, source, ticks):
        bench = Bench(
            kind, source, bars={"publish": ["*"], "length": "1h"}, volatility={"publish": ["*"]}
        )
        bench.now = START + 5 * COUNT
        feed(bench, ticks[: 2000 + count])
        bench.idle(100)
        bench.snapshot()
        bench.crash()
        feed(bench, ticks[2000 + count :])
        return [{**message, "seq": None} for message in bench.messages()]

    for stage in ((BarStage, "historical"), (VolatilityStage, "realtime")):
        expected = published(*stage, as_verdicts(TICKS))
        assert len(expected) > 3
        assert published(*stage, with_misdated(2000, count, days)) == expected


def test_a_worker_believes_the_first_tick_of_a_day_at_once_if_that_is_now_or_else_when_idle():
    for now, at_once in ((START + DAY, 1), (START + 9 * DAY, 0)):
        bench = Bench(VolatilityStage, "realtime", volatility={"publish": ["*"]})
        bench.now = now
        feed(bench, as_verdicts(walk([*range(START, START + 100), START + DAY])))
        assert len(bench.sent) == 100 + at_once
        bench.idle(62)
        assert len(bench.sent) == 101


@pytest.mark.parametrize("days", [1826, -START / DAY])
def test_a_worker_makes_no_bar_of_a_wild_first_tick_however_long_the_silence(days):
    bench = Bench(BarStage, "historical", bars={"publish": ["*"], "length": "1m"})
    bench.now, ticks = START, with_misdated(0, 1, days)
    feed(bench, ticks[:1])
    bench.idle(300)
    feed(bench, ticks[1:25])
    assert [bar["ticks"] for bar in bench.messages()] == [12]
