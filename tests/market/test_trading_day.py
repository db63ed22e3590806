"""Sessions, auctions, and the calendar that the ticks show."""

import datetime as dt

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from harness.stock import as_verdicts, simulate_stock
from pipeline.agents.stages.volatility import VolatilityStage
from pipeline.operators.calendars import calendar, is_open_at
from pipeline.ticks.times import as_times
from tests.agents.stages.bench import Bench, as_table, verdicts

HOURS = {"calendar": "XNYS", "rules": {"trading_hours": True}}
TRADES = simulate_stock(1, 6, trades=500).trades  # summer time begins on the way
IS_AUCTION = pl.col("kind").is_in(["open", "close"])


def as_taq(trades):
    """With TAQ's conditions, and the official prices that repeat each auction."""
    codes = {"regular": "@", "extended": "T", "open": "O", "close": "6"}
    marked = trades.with_columns(TR_SCOND=pl.col("kind").replace_strict(codes))
    repeats = marked.filter(IS_AUCTION).with_columns(
        pl.col("TR_SCOND").replace({"O": "Q", "6": "M"}), kind=pl.lit("repeat")
    )
    return pl.concat([marked, repeats]).sort("time", maintain_order=True)


def sessions_of(trades):
    days = trades.filter(~pl.col("kind").is_in(["extended", "repeat"]))
    return days.group_by(pl.col("time").dt.truncate("1d"), maintain_order=True).agg(
        open=pl.first("price"), close=pl.last("price"), volume=pl.sum("size").cast(float)
    )


@pytest.mark.parametrize(
    ("exchange", "moment", "is_open"),
    [
        ("XSHG", "2090-01-04T02:00", True),
        ("XSHG", "2090-01-04T04:00", False),  # lunch
        ("XSHG", "2090-01-07T02:00", False),  # a Saturday
        ("XBOM", "2090-01-04T20:00", False),
        ("XNYS", "1993-07-07T13:45", True),
        ("XNYS", "1993-01-06T13:45", False),  # in winter it opens an hour later
    ],
)
def test_beyond_either_end_of_a_calendar_its_usual_week_holds(exchange, moment, is_open):
    assert is_open_at(calendar(exchange), np.array([moment], "M8[ns]").astype(int))[0] == is_open


@pytest.mark.parametrize("mode", ["realtime", "historical"])
@pytest.mark.parametrize(
    ("tape", "config"),
    [
        (as_taq, {"rules": {"trading_hours": True}}),
        (pl.DataFrame.clone, HOURS),
        (
            lambda trades: trades.drop("size").with_columns(cond="kind"),
            HOURS | {"rules": {"trading_hours": True, "auction_conditions": ["open", "close"]}},
        ),
    ],
    ids=["by TAQ's codes", "by their size", "by the user's codes"],
)
def test_auctions_belong_to_the_trading_hours_and_may_jump(tape, config, mode):
    jumping = TRADES.with_columns(pl.col("price") * (1 + 0.004 * IS_AUCTION))
    found = pipeline.clean(tape(jumping), mode=mode, config=config)
    # Before its first trades, nothing tells what a large one is.
    assert found.filter(IS_AUCTION)["accepted"][int(tape is pl.DataFrame.clone) :].all()
    assert set(found.filter(kind="extended")["reason"]) == {"outside_hours"}
    assert not found.filter(kind="repeat")["accepted"].any()


def test_a_wrong_price_is_rejected_however_large_or_marked_its_trade():
    wrong = TRADES.with_columns(pl.col("price") * (1 + 0.3 * (pl.col("kind") == "close")))
    for tape in (wrong, as_taq(wrong)):
        assert not pipeline.clean(tape, mode="realtime").filter(kind="close")["accepted"].any()


@pytest.mark.parametrize("past_only", [False, True])
@pytest.mark.parametrize("tape", [as_taq, pl.DataFrame.clone], ids=["vendor", "given"])
def test_a_daily_bar_is_a_session_with_each_auction_once(tape, past_only):
    config = None if tape is as_taq else {"calendar": "XNYS"}
    ticks, expected = as_verdicts(tape(TRADES)), sessions_of(TRADES)
    bars = pipeline.clean_bars(ticks, length="1d", past_only=past_only, config=config)
    assert_frame_equal(bars.select(expected.columns), expected)


def test_the_open_bars_of_a_day_hold_its_closing_auction():
    ticks, expected = as_verdicts(as_taq(TRADES)), sessions_of(TRADES)
    bars = pipeline.clean_bars(ticks, length="30m").filter("market_open")
    assert bars["close"][12::13].to_list() == expected["close"].to_list()
    assert bars["volume"].sum() == expected["volume"].sum()
    past = pipeline.clean_bars(ticks, length="1m", past_only=True).filter("market_open")
    assert past["volume"].sum() == expected["volume"].sum()


@pytest.mark.parametrize("exchange", ["XNYS", "XLON", "XASX"])
def test_an_exchange_that_nobody_named_is_learned(exchange):
    ticks, told = as_verdicts(simulate_stock(2, 12, exchange).trades), {"calendar": exchange}
    days = pipeline.realized_variance(ticks)
    assert_frame_equal(days, pipeline.realized_variance(ticks, config=told))
    assert days["date"][0] == dt.date(2024, 3, 4) and len(days) == 12
    learned, given = (
        pipeline.volatility(ticks, config=each)["volatility"] for each in (None, told)
    )
    assert learned[-1] == pytest.approx(given[-1], rel=0.05)


def test_a_learned_exchange_never_costs_a_day_that_it_takes_for_a_holiday():
    """Toronto trades on 20 January 2025, and New York does not. Their hours are the same."""
    ticks = as_verdicts(simulate_stock(3, 8, "XTSE", start="2025-01-13").trades)
    for past_only in (False, True):
        assert len(pipeline.clean_bars(ticks, length="1d", past_only=past_only)) == 8


def test_a_vendors_calendar_gives_way_to_stamps_that_are_in_another_zone():
    ticks = as_verdicts(as_taq(TRADES).with_columns(pl.col("time") - dt.timedelta(hours=7)))
    assert pipeline.realized_variance(ticks)["returns"].min() > 78
    assert not pipeline.volatility(ticks)["volatility"].tail(100).is_duplicated().all()


def test_a_day_that_runs_through_midnight_is_not_cut_there():
    ticks = as_verdicts(TRADES.with_columns(pl.col("time") + dt.timedelta(hours=5, minutes=7)))
    assert len(pipeline.realized_variance(ticks)) == 6


def test_one_price_a_day_counts_whatever_its_hour():
    closes = as_verdicts(sessions_of(TRADES).select("time", instrument=pl.lit("X"), price="close"))
    told = {"calendar": "XNYS"}
    for past_only in (False, True):
        bars = pipeline.clean_bars(closes, length="1d", past_only=past_only, config=told)
        assert bars.select("time", price="close").equals(closes.select("time", "price"))
    assert pipeline.volatility(closes, config=told)["volatility"][1:].is_not_null().all()


def test_a_shares_volatility_is_right_from_its_first_day_on():
    """By the wall clock it would be 70% too high after one session, and 20% after two."""
    runs = [simulate_stock(seed, 2, trades=40, noise=0).trades for seed in range(400)]
    ticks = pl.concat(run.with_columns(instrument=pl.lit(str(k))) for k, run in enumerate(runs))
    rows = pipeline.volatility(as_verdicts(ticks), config={"calendar": "XNYS"})
    last = rows.group_by("instrument", pl.col("time").dt.day()).last()
    for day in last.partition_by("time"):
        assert np.sqrt((day["volatility"] ** 2).mean()) == pytest.approx(0.01, rel=0.09)


def week_ticks(is_open):
    times = pl.datetime_range(dt.datetime(2024, 1, 1), dt.datetime(2024, 2, 1), "20m", eager=True)
    prices = np.exp(np.random.default_rng(4).normal(0, 0.003, len(times)).cumsum())
    ticks = pl.DataFrame({"time": times, "instrument": "X", "price": prices})
    return as_verdicts(ticks.filter(is_open))


def test_a_market_that_trades_at_weekends_is_measured_as_if_it_had_been_told_so():
    ticks, told = week_ticks(True), {"calendar": "continuous"}
    assert_frame_equal(pipeline.volatility(ticks), pipeline.volatility(ticks, config=told))
    assert_frame_equal(*(pipeline.value_at_risk(ticks, {"X": 1}, config=c) for c in (None, told)))
    for past_only in (False, True):
        assert pipeline.clean_bars(ticks, length="1h", past_only=past_only)["market_open"].all()


def test_stray_ticks_do_not_open_a_weekend():
    time = pl.col("time").dt
    is_stray = (time.hour() % 12 == 3) & (time.minute() == 0)
    ticks = week_ticks((time.weekday() < 6) | is_stray)
    learned, told = (pipeline.volatility(ticks, config=c) for c in (None, {"calendar": "fx"}))
    assert learned["volatility"][-1] == pytest.approx(told["volatility"][-1], rel=0.02)
    saturdays = pipeline.clean_bars(ticks, length="1h").filter(time.weekday() == 6)
    assert len(saturdays) and not saturdays["market_open"].any()


@pytest.mark.parametrize("tape", [as_taq, pl.DataFrame.clone], ids=["vendor", "learned"])
def test_a_worker_knows_the_same_day_across_any_batches_and_crashes(tape):
    ticks = as_verdicts(tape(TRADES)).drop("kind")
    bench = Bench(VolatilityStage, "realtime", volatility={"publish": ["*"]})
    for part in ticks.iter_slices(211):
        more = part.drop("time", "instrument", "price").to_dict(as_series=False)
        bench.step([verdicts("ACME", as_times(part["time"]), part["price"], **more)])
        bench.snapshot()
        bench.crash()
    expected = pipeline.volatility(ticks)
    assert_frame_equal(as_table(bench.messages(), expected.schema), expected, check_exact=True)


def test_real_auctions_are_accepted_and_close_the_day(shared):
    files = [shared / f"data/taq/ibm-2013-{kind}.csv.gz" for kind in ("trades", "quotes")]
    for config in (None, HOURS):
        found = pipeline.clean(files, mode="realtime", config=config)
        auctions = found.filter(pl.col("conditions").is_in(["40", "80"]))
        assert auctions["accepted"].to_list() == [True] * 10
    closes = pipeline.clean_bars(files, length="1d")["close"]
    assert closes.to_list() == auctions["price"][1::2].to_list()


def test_a_market_without_a_night_is_taken_for_no_exchange():
    busy = simulate_stock(5, 10).trades.select("time", "instrument", "price")
    clock = pl.datetime_range(busy["time"][0], busy["time"][-1], "4m", eager=True, time_unit="ns")
    quiet = (
        clock.alias("time")
        .to_frame()
        .filter(pl.col("time").dt.weekday() < 6)
        .join_asof(busy, on="time")
    )
    ticks = as_verdicts(pl.concat([busy, quiet.drop_nulls()]).sort("time"))
    assert pipeline.clean_bars(ticks, length="1d")["ticks"].sum() == len(ticks)


@pytest.mark.parametrize("config", [None, HOURS])
def test_a_block_off_the_market_in_the_midst_of_the_day_is_no_auction(config):
    is_block = pl.row_index() == 800
    ticks = TRADES.with_columns(
        pl.col("price") * (1 + 0.0045 * is_block),
        size=pl.when(is_block).then(200_000).otherwise("size"),
    )
    assert not pipeline.clean(ticks, config=config)["accepted"][800]
