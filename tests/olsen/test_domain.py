"""The filter learns which values an instrument can take."""

import numpy as np
import pytest

from harness.accuracy import harm
from harness.tapes import spiky_tape
from pipeline.ticks.records import ASK, BID
from tests.olsen.feeds import (
    DAY,
    assert_same,
    corrected,
    feed,
    new_bank,
    prices_of,
    reasons,
    rejected,
    run,
    walk,
)


def falling(seed=0, grid=0.01):
    """From 3 through zero, which it reaches near row 450."""
    steps = np.random.default_rng(seed).normal(-0.0067, 0.008, 900)
    return np.round(np.round((3 + np.cumsum(steps)) / grid) * grid, 8)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("grid", "spread"), [(0.01, None), (0.0001, None), (0.01, 0.02)])
def test_a_price_may_walk_through_zero_and_a_spike_there_is_still_caught(seed, grid, spread):
    prices = falling(seed, grid)
    prices[700] += 1.37
    for verdicts in run(feed(prices, spread=spread)):
        assert (rejected(verdicts), corrected(verdicts)) == ([700], [])


@pytest.mark.parametrize("level", [-0.45, -37.0])
def test_a_market_may_be_negative_from_its_first_tick(level):
    for verdicts in run(feed(walk(level=level))):
        assert rejected(verdicts) == []


def test_a_calm_market_that_leaps_below_zero_is_followed():
    prices = walk(level=5.0)
    prices[500:] = np.round(prices[500:] - 7, 2)
    for verdicts in run(feed(prices)):
        assert verdicts["accepted"][530:].all()


def test_a_collapsing_market_may_fall_far_below_zero_for_a_day():
    moves = np.random.default_rng(0).normal(size=400)
    prices = np.r_[
        55 + np.cumsum(0.6 * moves[:300]), np.linspace(50, 16, 40) + 1.5 * moves[300:340]
    ]
    prices = np.round(np.r_[prices, -29.41, 12 + np.cumsum(np.abs(moves[340:]) / 2)], 2)
    for verdicts in run(feed(prices, origins=1, pause=DAY)):
        assert verdicts["accepted"][340]


@pytest.mark.parametrize("placeholder", [0.0, -1.0, -999.0, -5.0])
@pytest.mark.parametrize("level", [64.0, 0.45])
def test_a_number_for_no_price_is_rejected_however_long_it_lasts(placeholder, level):
    prices = walk(1500, level, move=0.2)
    prices[500:1100] = placeholder
    for verdicts in run(feed(prices)):
        assert rejected(verdicts) == list(range(500, 1100))
        assert reasons(verdicts[500:1100]) == {"out_of_domain"}


def test_a_price_with_the_wrong_sign_is_rejected():
    prices = walk(1500)
    prices[500:1100] *= -1
    for verdicts in run(feed(prices)):
        assert rejected(verdicts) == list(range(500, 1100))


def test_a_zero_far_from_a_negative_market_is_a_placeholder_too():
    prices = walk(1500, level=-37.0)
    prices[500:1100] = 0
    for verdicts in run(feed(prices)):
        assert rejected(verdicts) == list(range(500, 1100))


def test_the_kind_price_forbids_what_would_be_learned():
    prices = falling()
    assert (run(feed(prices), kind="price")[0]["reason"][prices <= 0] != 0).all()


def test_a_market_that_spikes_by_habit_keeps_its_spikes():
    result = harm([spiky_tape(seed, 2000) for seed in range(6)])
    assert result["realtime"][0] < 0.5
    assert result["historical"] == (pytest.approx(0, abs=0.25), 0)


@pytest.mark.parametrize("first", [0, 300])
def test_an_options_bid_of_zero_is_true_and_is_kept(first):
    bids = np.maximum(np.round(walk(move=0.15, level=0) + np.linspace(0.3, -0.6, 900), 2), 0)
    ticks = feed(bids, origins=1, spread=0.02)[first * 2 :]
    for verdicts in run(ticks):
        assert rejected(verdicts) == []
        assert verdicts["values"][:, BID].tolist() == ticks["values"][:, BID].tolist()


@pytest.mark.parametrize("side", [BID, ASK])
def test_a_quote_with_one_side_is_judged_by_that_side(side):
    ticks = feed(walk(), spread=0.02)
    ticks["values"][500:700, side] = np.nan
    ticks["values"][600] += 0.63
    for verdicts in run(ticks):
        assert rejected(verdicts) == [600]


@pytest.mark.parametrize("side", [BID, ASK])
def test_a_side_of_zero_that_comes_again_is_a_withdrawn_side(side):
    ticks = feed(walk(), spread=0.02)
    ticks["values"][500:700, side] = 0
    for verdicts in run(ticks):
        assert rejected(verdicts) == [500]
        assert np.isnan(verdicts["values"][501:700, side]).all()


def test_a_checkpoint_at_any_tick_near_zero_changes_nothing():
    ticks, bank, parts = feed(np.r_[falling()[:520], falling()[:520][::-1]]), new_bank(), []
    for start in range(0, len(ticks), 7):
        saved, bank = bank.save(0), new_bank()
        bank.load("X", saved)
        parts.append(bank.process(ticks[start : start + 7]))
    realtime, historical = map(np.concatenate, zip(*parts, strict=True))
    whole = run(ticks)
    assert_same(realtime, whole[0])
    assert_same(np.concatenate([historical, bank.flush()]), whole[1])


def test_the_first_negative_price_is_explained_in_its_own_units():
    bank = new_bank()
    ticks = feed(np.array([0.4, 0.41, 0.4, -0.05, -0.06]))
    bank.process(ticks[:4])
    [lane] = bank.explain(ticks[4:]).lanes
    assert lane.value == prices_of(ticks)[4]
    assert [witness.value for witness in lane.witnesses][:3] == [0.4, 0.41, 0.4]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("step", "spread"), [(0.25, None), (0.25, 0.25), (1.0, None)])
def test_a_spread_may_sit_at_zero(step, spread, seed):
    values = step * np.round(np.random.default_rng(seed).normal(0, 0.45, 900))
    for verdicts in run(feed(values, spread=spread)):
        assert np.count_nonzero(~verdicts["accepted"][30:]) <= 3


@pytest.mark.parametrize(("before", "after"), [(0.25, 0.0), (0.1, -0.1)])
def test_a_policy_rate_may_step_to_zero_or_below(before, after):
    for verdicts in run(feed(np.repeat([before, after], 400), origins=1, pause=DAY)):
        assert verdicts["accepted"][430:].all()


def test_two_codes_for_no_price_are_no_market():
    prices = walk(1200)
    prices[500], prices[501:900] = -3, -2
    for verdicts in run(feed(prices)):
        assert rejected(verdicts) == list(range(500, 900))


def test_negative_first_ticks_do_no_lasting_harm():
    truth = walk(2000)
    prices = truth.copy()
    prices[:10], prices[1200:1600] = -7.5, np.round(truth[1200:1600] * 100)
    assert prices_of(run(feed(prices))[1])[10:].tolist() == truth[10:].tolist()
