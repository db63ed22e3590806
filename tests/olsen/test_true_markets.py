"""Markets that look wild, but in which every tick is true."""

import numpy as np
import pytest

from harness.accuracy import harm
from harness.order_book import order_book_tape
from tests.olsen.feeds import corrected, feed, rejected, run, walk


def assert_untouched(ticks):
    for verdicts in run(ticks):
        assert (rejected(verdicts), corrected(verdicts)) == ([], [])


@pytest.mark.parametrize(("level", "grid"), [(11.0, 0.01), (0.37, 0.01), (4200.0, 5.0)])
def test_a_step_of_the_grid_is_no_error_among_prints_between_its_steps(level, grid):
    prices = walk(2000, level, grid, move=0.12)
    finer = np.arange(len(prices)) % 37 == 36
    assert_untouched(feed(np.round(prices + finer * grid / 100, 8), origins=1))


def test_a_step_is_no_error_where_the_grid_turns_coarser():
    ladder = np.round(np.r_[np.arange(0.9, 1, 0.0001), np.arange(1, 1.5, 0.01)], 6)
    places = np.r_[np.arange(1000) + np.tile([0, 0, -1, 0], 250), 1000 + np.arange(400) // 20]
    assert_untouched(feed(ladder[places], origins=1))


@pytest.mark.parametrize("length", [30, 120, 600])
def test_a_crash_that_comes_back_is_kept_in_hindsight(length):
    rng = np.random.default_rng(length)
    steps = rng.exponential(1, (2, length // 2))
    dip = np.cumsum(np.r_[-steps[0] / steps[0].sum(), steps[1] / steps[1].sum()])
    prices = walk(1500)
    prices[500 : 500 + length] += np.round(2.5 * dip, 2)
    historical = run(feed(prices))[1]
    assert (rejected(historical), corrected(historical)) == ([], [])


def test_the_tapes_of_an_order_book_lose_little_and_are_never_rewritten():
    result = harm([order_book_tape(seed, 3000) for seed in range(6)])
    assert result["realtime"][0] < 0.5
    assert result["historical"][0] < 0.1
    assert [rewritten for _, rewritten in result.values()] == [0, 0]
