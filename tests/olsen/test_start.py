"""A new instrument's filter knows little, and damages nothing for that."""

import numpy as np
import pytest

from harness.accuracy import harm
from harness.tapes import thin_tape
from tests.olsen.feeds import SECOND, feed, prices_of, reasons, rejected, run, walk


@pytest.mark.parametrize(
    "prices",
    [
        [0.14, 0.16, 0.18],
        [0.62, 0.55, 0.55, 0.55, 0.58, 0.61],
        [0.03, 0.03, 0.03, 0.02, 0.03, 0.04, 0.03],
        [24.5, 24.5, 24.5, 26.0, 25.75],
    ],
)
def test_the_few_trades_of_an_option_are_kept(prices):
    for verdicts in run(feed(np.array(prices), origins=1, pause=1800 * SECOND)):
        assert rejected(verdicts) == []


def test_thinly_traded_instruments_lose_next_to_nothing():
    result = harm([thin_tape(seed, 2 + seed % 60) for seed in range(200)])
    assert result["realtime"][0] < 0.5
    assert result["historical"][0] < 0.2


def test_credibility_starts_near_a_half_and_grows_with_the_evidence():
    credibility = run(feed(walk()))[0]["credibility"]
    assert credibility[:3] == pytest.approx(0.5, abs=0.07)
    assert np.median(credibility[30:60]) > 0.9


@pytest.mark.parametrize("placeholder", [9e16, 2.0**63, 0.0, -1.0, -999.0, -9999.99])
@pytest.mark.parametrize("count", [1, 400])
def test_placeholders_at_the_very_start_are_rejected(placeholder, count):
    prices = walk()
    prices[:count] = placeholder
    for verdicts in run(feed(prices)):
        assert rejected(verdicts) == list(range(count))
        assert reasons(verdicts[:count]) == {"out_of_domain"}


def test_huge_numbers_that_move_like_prices_are_prices():
    for verdicts in run(feed(walk() * 1e18)):
        assert verdicts["accepted"][10:].all()


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("rows", [[0], [0, 1], [1], [2, 3]])
def test_hindsight_rejects_bad_first_ticks_by_the_later_ones(rows, seed):
    ticks = feed(walk(seed=seed))
    prices_of(ticks)[rows] += 3.17
    assert rejected(run(ticks)[1]) == rows
