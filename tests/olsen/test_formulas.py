"""The paper's tables, and each formula against a value worked out by hand."""

import math

import numpy as np
import pytest
from pytest import approx

from pipeline.olsen.core import domain, splitting
from pipeline.olsen.core import statistics as learning
from pipeline.olsen.core.judge import judge
from pipeline.olsen.core.noise import set_hidden_volatility
from pipeline.olsen.core.trust import (
    credibility,
    learn_diversity,
    level_trust,
    pair_trust,
    scale_of,
    self_independence,
    squared_tolerance,
    trust_capital,
)
from pipeline.olsen.core.window import dismiss, enter
from pipeline.olsen.detectors import monotonic, repeated
from pipeline.olsen.evidence.neighbours import quartiles
from pipeline.olsen.state.layout import DOMAIN, FILTER, QUOTE, STATISTICS, TRIAL, WINDOW
from pipeline.olsen.state.parameters import pack
from pipeline.olsen.state.workspace import VIEW
from pipeline.settings.filter import FilterSettings
from pipeline.ticks.time_text import DAY


def settings(**values):
    return pack(FilterSettings(**values), range(0))[0]


def blank(dtype):
    return np.zeros(1, dtype)[0]


# With these, and a hidden volatility of 1, ξ is the move itself and distance plays no part.
PLAIN = {"tolerance": 1, "noise_growth": 0, "interaction_range": 1e9, "worst_change": 1e6}


def window_of(xs, trusts):
    window = blank(WINDOW)
    window["end"], window["hidden"] = len(xs), 1
    window["statistics"]["valid_quotes"] = 100
    quotes = window["quotes"][: len(xs)]
    quotes["x"], quotes["trust"], quotes["weight"] = xs, trusts, 1
    quotes["serial"] = quotes["origin"] = np.arange(1, len(xs) + 1)
    quotes["credibility"] = [0.5 + t / (2 * math.hypot(1, t)) for t in trusts]
    return window


def trial_of(x):
    trial = blank(TRIAL)
    trial["quote"]["x"], trial["quote"]["weight"], trial["widening"] = x, 1, 1
    return trial


@pytest.mark.parametrize(
    ("first", "totals"),
    [
        (0.75, [0, 0.5, 0.75, 0.878, 1]),
        (0.5, [0, 0.25, 0.5, 0.75, 1]),
        (0.25, [0, 0.122, 0.25, 0.5, 1]),
    ],
)
def test_credibilities_add_as_in_table_2(first, totals):
    seconds = [1e-12, 0.25, 0.5, 0.75, 1 - 1e-12]
    sums = [credibility(trust_capital(first) + trust_capital(second)) for second in seconds]
    assert sums == approx(totals, abs=5e-4)


@pytest.mark.parametrize(
    ("xi", "printed"),
    [
        (4, ["-15.0", "-14.9", "-14.2", "-10.2", "-3.2"]),
        (2, ["-3.0", "-2.9", "-2.5", "-1.2", "-0.22"]),
        (1, ["0", "0", "0", "0", "0"]),
        (0.5, ["0.75", "0.68", "0.42", "0.10", "0.014"]),
        (0, ["1", "0.89", "0.50", "0.11", "0.015"]),
    ],
)
def test_pair_trust_is_that_of_table_3(xi, printed):
    for ranges, text in zip([0.0, 0.5, 1.0, 2.0, 4.0], printed, strict=True):
        places = len(text.partition(".")[2]) or 9
        # The paper rounds twice in one place: -3.148 is printed as -3.2.
        assert pair_trust(float(xi**2), ranges, 1.0) == approx(float(text), abs=0.55 / 10**places)


def test_dependence_lessens_trust_but_not_distrust():
    assert pair_trust(0.0, 0.0, 0.25) == 0.25
    assert pair_trust(4.0, 0.0, 0.25) == -3


@pytest.mark.parametrize(("days", "intervals"), [(0, 0.4), (0.003, 3), (1, 10)])
def test_expected_variance_follows_the_limited_interval(days, intervals):
    # Eqs. 4.17-4.20 with d = 1000, Q = 4, v = 2, d₀ = 5, V₀ = 0.5 and ξ₀ = 3.
    window = blank(WINDOW)
    window["statistics"]["density"], window["statistics"]["volatility"] = 1000, 2
    window["hidden"] = 0.5
    paper = settings(
        tolerance=3, volatility_weight=1, gap_weight=0, noise_growth=0, interval_offset=5
    )
    usual = scale_of(window, 1.0, paper)
    variance = (intervals / 1000 + 5 / 1000) * 2 + 0.5
    assert squared_tolerance(usual, float(days), 3.0) == approx(9 * variance)


def test_hidden_volatility_is_a_share_of_granule_and_spread():
    window = window_of([0], [1])
    window["statistics"]["granule"] = 2
    set_hidden_volatility(window, 1.0, 10.0, settings(granule_weight=0.25, spread_weight=0.3))
    assert window["hidden"] == approx(0.25 * 4 + 9)


def test_density_and_volatility_of_a_regular_zigzag():
    # A move of 0.01 every 0.001 days: d = 1000, and v = 0.01² / (0.001 + 1 / d) = 0.05.
    window, quote = window_of([0], [1]), blank(QUOTE)
    quote["credibility"] = quote["weight"] = 1
    for k in range(4000):
        quote["x"], quote["theta"] = 0.01 * (k % 2), 0.001 * k
        learning.learn(window, quote, settings())
    assert window["statistics"]["density"] == approx(1000)
    assert window["statistics"]["volatility"] == approx(0.05, rel=0.01)
    assert window["statistics"]["granule"] == approx(0.01)


def test_an_incredible_quote_teaches_nothing():
    window, quote = window_of([0], [1]), blank(QUOTE)
    quote["credibility"], quote["weight"] = 0.1, 1
    learning.learn(window, quote, settings(critical_credibility=0.12))
    assert window["statistics"]["valid_quotes"] == 100


def test_granule_comes_from_negative_moments():
    statistics = blank(STATISTICS)
    for move in (1.0, -4.0):
        learning.learn_granule(statistics, move, settings(granule_memory=0.5))
    root, square = (0.5 * 1 + 1 / 2) / 1.5, (0.5 * 1 + 1 / 16) / 1.5
    assert statistics["granule"] == approx(root**2 / square)
    assert learning.coarseness(statistics) == approx(root**4 / square)


@pytest.mark.parametrize(("diversity", "expected"), [(0, 0.5), (0.5, 0.0022020), (1, 0.00024988)])
def test_one_origin_is_half_independent_only_when_it_is_alone(diversity, expected):
    assert self_independence(float(diversity), settings()) == approx(expected, rel=1e-4)


def test_diversity_has_a_range_of_nine_and_a_half_ticks():
    statistics, one, other = blank(STATISTICS), blank(QUOTE), blank(QUOTE)
    other["origin"] = 7
    for _ in range(3):
        learn_diversity(statistics, one, other, settings())
    assert statistics["diversity"] == approx(1 - (9.5 / 10.5) ** 3)


@pytest.mark.parametrize(("x", "xi"), [(2.0, 0), (1.0, -0.5), (3.0, 0.75), (0.0, -1.5)])
def test_level_trust_penalises_high_and_zero_spreads(x, xi):
    # The mean is 2 and the denominator of eq. 4.9 is √(0.64 + (0.2 × 3)²) = 1.
    statistics = blank(STATISTICS)
    statistics["level_mean"] = 2
    statistics["level"], statistics["level_variance"] = (2, 1), (0.64, 1)
    own = settings(level_tolerance=2, level_noise=0.2, level_offset=1, high_spread_penalty=1.5)
    assert level_trust(statistics, x, 1.0, own) == approx(1 - xi**2)


def test_a_new_quote_sums_trust_weighted_by_credibility():
    # C(0) = 0.5 and C(0.75) = 0.8; the pairs give 1 - 0.5² and 1 - 2².
    window = window_of([0.5, 2.0], [0.75, 0])
    assert judge(window, trial_of(0.0), settings(**PLAIN)) == approx(0.8 * 0.75 - 0.5 * 3)


def test_a_stable_new_level_wins_the_alternative_trust():
    # Two old quotes give 0.8 × -8 each. Then come five that agree, rejected with T = -7.5.
    window, trial = window_of([3, 3, 0, 0, 0, 0, 0], [0.75] * 2 + [-7.5] * 5), trial_of(0.0)
    trust = judge(window, trial, settings(**PLAIN, dilution=0.01, jump_hurdle=0.5))
    diluted = 0.5 - 0.075 / (2 * math.hypot(1, 0.075))
    assert trust == approx(-1 - 0.5 + 0.01 * (-12.8 + 1) + 5 * diluted)
    assert trial["jump"] == 2


def test_older_quotes_are_revised_and_a_jump_dilutes_the_case_against_them():
    window, trial = window_of([3, 0], [2, -10]), trial_of(0.0)
    trial["pairs"][:2], trial["jump"], trial["quote"]["credibility"] = (-8, 1), 1, 0.6
    enter(window, trial, settings(dilution=0.1))
    assert window["quotes"]["trust"][:2] == approx([2 + 0.6 * 0.1 * -8, 0.1 * -10 + 0.6 * 1])
    assert window["valid"] - window["quotes"]["valid_before"][:3] == approx([0.6, 0.6, 0])


def dismissed_from(count, trust, days_apart=0.001, **values):
    state = blank(FILTER)
    state["windows"][0] = window_of([0] * count, [trust] * count)
    window = state["windows"][0]
    window["statistics"]["density"] = 1 / days_apart
    window["quotes"]["theta"][:count] = np.arange(count) * days_apart
    window["quotes"]["time"][:count] = np.arange(count) * days_apart * DAY
    dismiss(state, 0, window["quotes"]["credibility"].sum(), settings(**values))
    return window


@pytest.mark.parametrize(("trust", "kept"), [(1e9, 7), (0, 10)])
def test_the_window_grows_when_its_quotes_are_doubtful(trust, kept):
    # The least n with (n - 1) n² (n C)⁶ ≥ 6⁹, for C = 1 and C = 0.5.
    window = dismissed_from(20, trust, window_quotes=6)
    assert window["end"] - window["first"] == kept


def test_quotes_older_than_300_days_leave_even_a_doubtful_window():
    window = dismissed_from(10, -5, days_apart=70)
    assert window["end"] - window["first"] == 5


def test_a_valid_quote_pushed_out_of_a_full_window_stays_in_the_second():
    valid, invalid = dismissed_from(25, -1, window_quotes=20), dismissed_from(25, -50)
    assert (valid["first"], valid["normal"]) == (0, 1)
    assert (invalid["first"], invalid["normal"]) == (1, 1)


@pytest.mark.parametrize(
    ("kind", "value", "x"), [("price", math.e, 1), ("rate", -4.0, 0), ("points", -7.0, -7)]
)
def test_each_kind_has_its_transformation(kind, value, x):
    limits = np.zeros(1, DOMAIN)[0]
    limits["lower_limit"] = settings(kind=kind)["lower_limit"]
    assert domain.transform(value, limits) == approx(x)
    assert domain.restore(float(x), limits) == approx(value)


def test_a_spread_is_transformed_by_its_root():
    assert splitting.transform_spread(1.0, 1.0004, settings()) == approx(45.564 * 0.02)


def test_monotonic_trust_falls_with_the_balance_and_the_activity():
    paper = settings(monotonic_memory=2.5, monotonic_least_activity=0.01)
    balance = 0.5 * (2.5 / 3.5) ** 4
    assert monotonic.monotonic_trust(4, 1e9, 0.5, paper) == approx(25 - 0.001 / balance**4 / 0.25)


def test_a_crawling_peg_keeps_its_balance():
    assert monotonic.monotonic_trust(90, float(DAY), 1.0, settings()) == approx(
        25 - 0.016, abs=1e-4
    )


def test_repeated_trust_falls_with_the_news_that_a_quote_has_missed():
    window, quote = window_of([0], [1]), blank(QUOTE)
    window["updates"], quote["x"] = 5, 9
    window["statistics"]["granule"], window["statistics"]["root_moment"] = 0.2, (1, 1)
    trust = repeated.repeated_trust(window, quote, 1.0, settings())
    assert trust == approx(25 - 0.5 * math.exp(1.35 * 5 * 0.8))


def test_the_quartiles_of_nine_neighbours_are_those_of_numpy():
    view, rng = np.zeros(1, VIEW)[0], np.random.default_rng(0)
    view["count"] = 9
    for series in rng.integers(12, size=(300, 10)).astype(float):
        assert quartiles(view, series, 9) == tuple(np.quantile(series[1:], (0.25, 0.5, 0.75)))
