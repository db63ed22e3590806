import json

import numpy as np
import pytest
from pytest import approx

from pipeline.errors import InputError
from pipeline.olsen.checkpoint import describe
from pipeline.ticks.records import make_ticks
from tests.olsen.feeds import SECOND, TUESDAY, new_bank


def clock_after(ticks, **settings):
    bank = new_bank(**settings)
    bank.process(ticks)
    return json.loads(describe(bank.save(0)))["clock"]


def business_hours(start, end, **settings):
    times = np.array([start, end], "M8[ns]").astype(np.int64)
    return 24 * clock_after(make_ticks(times, {"price": 1.0}), **settings)["theta"]


@pytest.mark.parametrize(
    ("start", "end", "hours"),
    [
        ("2024-06-04T01:00", "2024-06-04T02:00", (3.4 + 0.02) / 3),  # Asia
        ("2024-06-04T12:00", "2024-06-04T13:00", (6.8 + 0.01) / 3),  # Europe and America
        ("2024-06-04T00:00", "2024-06-05T00:00", 10 * 3.4 + 14 * 0.01),
        ("2024-06-07T21:00", "2024-06-09T21:00", 48 * 0.01),  # a weekend
        ("2024-12-24T21:00", "2024-12-25T21:00", 24 * 0.01),  # Christmas
    ],
)
def test_the_three_markets_keep_the_hours_of_table_4(start, end, hours):
    assert business_hours(start, end) == approx(hours)


def test_holidays_can_be_named():
    hours = business_hours("2024-06-03T21:00", "2024-06-04T21:00", holidays=["2024-06-04"])
    assert hours == approx(24 * 0.01)


def test_a_market_that_never_closes_has_no_weekend():
    assert business_hours("2024-06-08", "2024-06-09", calendar="continuous") == approx(24 * 3.4)


def test_an_exchange_has_its_sessions_half_days_and_holidays():
    # New York closed at 13:00 on 3 July 2024, and all of the 4th.
    hours = business_hours("2024-07-03", "2024-07-05", calendar="XNYS")
    assert hours == approx(3.5 * 3.4 + 44.5 * 0.01)


@pytest.mark.parametrize(("name", "value"), [("calendar", "MOON"), ("holidays", ["13-45"])])
def test_a_wrong_calendar_is_named(name, value):
    with pytest.raises(InputError, match=name):
        new_bank(**{name: value})


@pytest.mark.parametrize(("market", "opens"), [(0, 21), (1, 6), (2, 11)])
def test_the_market_in_whose_hours_prices_move_gets_the_weight(market, opens):
    times = TUESDAY + np.arange(3 * 1440) * 60 * SECOND
    is_open = (times // (3600 * SECOND) - opens) % 24 < 10
    moves = np.random.default_rng(1).normal(0, 1e-4, len(times)) * np.where(is_open, 1, 0.05)
    clock = clock_after(make_ticks(times, {"price": np.exp(np.cumsum(moves))}))
    weights = [each["weight"] for each in clock["markets"]]
    assert sum(weights) == approx(1)
    assert weights[market] > 0.8
