"""Time runs for each origin, and only a stamp that is really wrong costs a tick."""

import numpy as np
import pytest

from pipeline.ticks.records import make_ticks
from tests.olsen.feeds import DAY, SECOND, feed, prices_of, reasons, rejected, run, walk


@pytest.mark.parametrize("lag", [0.05, 3, 300])
@pytest.mark.parametrize("pause", [SECOND // 100, SECOND])
def test_venues_whose_clocks_differ_lose_nothing(lag, pause):
    ticks = feed(walk(), spread=0.02, pause=pause)
    ticks["time"] -= ticks["origin"].astype(np.int64) * int(lag * SECOND / 2)
    ticks["values"][[500, 501, 502], :2] += [[0.63], [-0.87], [1.41]]
    for verdicts in run(ticks):
        assert rejected(verdicts) == [500, 501, 502]


@pytest.mark.parametrize(("size", "pause"), [(5, 20 * SECOND), (20, SECOND), (200, SECOND // 100)])
def test_batches_that_overlap_lose_nothing_though_the_market_moves_on(size, pause):
    ticks = feed(np.round(walk(2000) + 0.002 * np.arange(2000), 2), origins=1, pause=pause)
    order = np.arange(2000)
    for start in range(400, 1800, 2 * size):
        rows = order[start : start + size]
        rows[:] = np.r_[rows[::2], rows[1::2]]
    for verdicts in run(ticks[order]):
        assert rejected(verdicts) == []


def test_the_fills_of_one_late_order_are_no_copies():
    ticks = feed(walk(), origins=1)
    ticks[501:504] = ticks[500]
    ticks["time"][500:504] -= 4 * SECOND
    assert rejected(run(ticks)[0]) == []


@pytest.mark.parametrize("pause", [SECOND // 100, SECOND])
@pytest.mark.parametrize("count", [5, 50, 599])
def test_a_replay_is_rejected_though_it_is_only_a_little_late(count, pause):
    ticks = feed(walk(), pause=pause)
    again = ticks[599 - count : 599]
    for verdicts in run(np.concatenate([ticks[:600], again, ticks[600:]])):
        # If a replay starts with an origin's very last tick, that may be a further fill.
        assert (
            set(range(602, 600 + count)) <= set(rejected(verdicts)) <= set(range(600, 600 + count))
        )


@pytest.mark.parametrize("origins", [1, 4])
@pytest.mark.parametrize("early", [600 * SECOND, 3600 * SECOND, 20_000 * DAY])
def test_a_stamp_that_is_really_wrong_is_rejected(early, origins):
    ticks = feed(walk(), origins)
    ticks["time"][800] -= early
    for verdicts in run(ticks):
        assert (rejected(verdicts), reasons(verdicts[800])) == ([800], {"time_reversal"})


def test_a_late_tick_that_fits_neither_its_own_time_nor_the_present_is_rejected():
    ticks = feed(walk(), origins=1)
    ticks["time"][500] -= 10 * SECOND
    prices_of(ticks)[500] += 0.63
    for verdicts in run(ticks):
        assert (rejected(verdicts), reasons(verdicts[500])) == ([500], {"change"})


def test_the_settings_fix_how_late_a_tick_may_be():
    ticks = feed(walk(), origins=1)
    ticks["time"][500] = ticks["time"][499] - SECOND
    ticks["time"][800] -= 500 * SECOND
    assert rejected(run(ticks, reversal_tolerance_ms=0)[0]) == [500, 800]
    assert rejected(run(ticks)[0]) == [800]
    assert rejected(run(ticks, late_seconds=600)[0]) == []


def test_trades_that_all_lag_their_quotes_are_accepted():
    bids = (100 + 0.01 * np.random.default_rng(2).normal(size=600).cumsum()).round(2).repeat(2)
    is_trade = np.arange(1200) % 2 == 1
    quotes = np.where(is_trade, np.nan, bids)
    trades = np.where(is_trade, np.append([bids[0]] * 4, bids[:-4]), np.nan)
    times = (1_700_000_000 + np.arange(1200) // 2 - 1.9 * is_trade) * SECOND
    values = {"bid": quotes, "ask": quotes + 0.02, "price": trades}
    for verdicts in run(make_ticks(times.astype(np.int64), values)):
        assert rejected(verdicts) == []


@pytest.mark.parametrize("count", [1, 3])
def test_stamps_years_ahead_are_rejected_at_once_and_cost_no_other_tick(count):
    ticks = feed(walk())
    ticks["time"][500 : 500 + count] += 3650 * DAY
    for verdicts in (*run(ticks), *run(ticks[: 500 + count])):
        assert rejected(verdicts) == list(range(500, 500 + count))
        assert reasons(verdicts[500]) == {"time_reversal"}


def test_a_leap_of_years_is_believed_once_later_ticks_confirm_it():
    ticks = feed(walk())
    ticks["time"][500:] += 730 * DAY
    realtime, historical = run(ticks)
    assert (rejected(realtime), rejected(historical)) == ([500, 501, 502, 503], [])


def test_a_daily_series_may_pause_for_years():
    ticks = feed(walk(), pause=DAY)
    ticks["time"][500:] += 730 * DAY
    assert rejected(run(ticks)[0]) == []


def test_late_ticks_that_share_a_second_and_a_price_are_no_copies():
    ticks = feed(walk(2000, move=0.3), origins=1, pause=SECOND // 4)
    ticks["time"] -= (
        ticks["time"] % SECOND + np.random.default_rng(0).integers(4, size=2000) * SECOND
    )
    assert rejected(run(ticks)[0]) == []


def test_a_feed_whose_batches_overlap_by_habit_is_allowed_more():
    order = np.arange(3000).reshape(-1, 2, 25)[:, ::-1].ravel()
    for verdicts in run(feed(walk(3000), origins=1)[order]):
        assert verdicts["accepted"][500:].mean() > 0.995
