"""What is flagged and what is not, whatever the batches and restarts."""

import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pytest import approx

from harness import triangles
from harness.triangles import simulate_triangle
from pipeline.arbitrage import Detector
from pipeline.arbitrage.fitting import Schedule
from pipeline.arbitrage.kalman import OBSERVATION
from pipeline.errors import InputError
from pipeline.settings.baskets import BasketSettings

FRAME = simulate_triangle(7, 1500)
PAIRS, TICKS = triangles.pack(FRAME)


def judge(ticks, **chosen):
    return Detector(BasketSettings(PAIRS, **chosen)).process(ticks, each_second=True)


def first_of(pair, start=2000):
    return start + int(np.argmax(TICKS["slot"][start:] == PAIRS.index(pair)))


def test_moved_ticks_are_found_on_a_simulated_triangle():
    found, others = triangles.detection(simulate_triangle(11, 9000), seed=11)
    assert found >= 95
    assert others < 0.5


@pytest.mark.usefixtures("shared")
def test_moved_ticks_are_found_on_the_real_triangle():
    found, others = triangles.detection(triangles.real_triangle(), seed=11)
    assert found >= 95
    assert others < 0.5


@pytest.mark.parametrize("dynamics", ["random_walk", "linear", "neural"])
def test_each_model_foresees_noisy_quotes_better_than_no_change(dynamics):
    assert triangles.error_ratios(simulate_triangle(2, 3000, reversion=0.3), dynamics)[0] < 0.9


def test_fair_prices_are_nearer_the_truth_than_the_quotes():
    truth = np.log(FRAME["true"].to_numpy())
    fair, quoted = np.log(judge(TICKS).fair), triangles.log_middles(TICKS)
    assert np.std((fair - truth)[500:]) < 0.9 * np.std((quoted - truth)[500:])


@pytest.mark.parametrize(("error", "spread", "tradable"), [(9, 1.5, True), (9, 25, False)])
def test_an_event_names_the_trades_and_what_the_spreads_leave(error, spread, tradable):
    ticks, row = TICKS.copy(), first_of("EURJPY")
    middle = triangles.log_middles(ticks)[row] + error / 1e4
    ticks["values"][row, :2] = np.exp(middle + np.array([-spread, spread]) / 2e4)
    findings = judge(ticks)
    [(at, event)] = findings.events
    assert at == row
    sides = {leg["instrument"]: leg["side"] for leg in event["legs"]}
    assert sides == {"EURJPY": "sell", "EURUSD": "buy", "USDJPY": "buy"}
    assert event["size_bp"] == approx(error, abs=2.5)
    assert event["profit_bp"] == approx(event["size_bp"] - 1.5 - spread / 2)
    assert event["tradable"] is tradable
    assert findings.fair[row] == approx(FRAME["true"][row], rel=2e-4)


def test_a_true_jump_is_followed_within_a_few_ticks():
    ticks = TICKS.copy()
    factors = np.where(np.arange(len(ticks)) >= 2000, 1.01, 1.0)
    factors[ticks["slot"] == PAIRS.index("USDJPY")] = 1.0
    ticks["values"] *= factors[:, None]
    findings = judge(ticks)
    assert findings.mispriced.sum() <= 3
    assert findings.fair[2010:] == approx((FRAME["true"].to_numpy() * factors)[2010:], rel=3e-4)


def test_every_second_has_an_estimate_until_a_long_silence():
    ticks = TICKS.copy()
    ticks["time"][2000:] += 7200 * 10**9
    findings = judge(ticks, silence_seconds=100)
    steps = np.diff(findings.seconds) // 10**9
    assert sorted(steps[steps != 1]) == [approx(7101, abs=3)]
    closing = findings.rates[10:] ** Detector(BasketSettings(PAIRS)).basket.cycles[0]
    assert closing.prod(axis=1) == approx(1, abs=1e-12)


@settings(max_examples=6)
@given(
    st.lists(st.integers(0, len(TICKS)), max_size=12).map(sorted),
    st.sampled_from(["random_walk", "linear", "neural"]),
)
def test_batches_checkpoints_and_later_ticks_change_nothing(cuts, dynamics):
    chosen = BasketSettings(PAIRS, dynamics=dynamics, refit_minutes=5, em_iterations=2)
    whole, detector, parts = Detector(chosen).process(TICKS, each_second=True), Detector(chosen), []
    for batch in np.split(TICKS, cuts):
        parts.append(detector.process(batch, each_second=True))
        saved, detector = detector.save(), Detector(chosen)
        detector.load(saved)
    for name in ("fair", "forecast", "measure", "mispriced", "seconds", "rates"):
        joined = np.concatenate([getattr(part, name) for part in parts])
        np.testing.assert_array_equal(joined, getattr(whole, name))


any_time = st.one_of(st.none(), st.integers(-(2**63), 2**63 - 1))


@settings(max_examples=20)
@given(st.lists(st.tuples(any_time, st.floats(), st.floats()), max_size=20), st.integers(0, 600))
def test_no_number_poisons_it(junk, at):
    ticks = TICKS.copy()
    for tick, (time, *values) in zip(ticks[at:], junk, strict=False):
        tick["values"][:2], tick["time"] = values, tick["time"] if time is None else time
    fair = judge(ticks, em_iterations=2).fair
    assert fair[-200:] == approx(FRAME["true"].to_numpy()[-200:], rel=3e-4)


def test_a_damaged_checkpoint_is_refused():
    detector = Detector(BasketSettings(PAIRS))
    with pytest.raises(InputError, match="damaged"):
        detector.load(detector.save()[:-9] + b"123456789")


def test_a_peg_does_not_break_the_fit():
    prices = {"EURUSD": 1.1, "USDJPY": 150.0, "EURJPY": 165.0}
    level = pl.col("instrument").replace_strict(prices)
    findings = judge(triangles.pack(FRAME.with_columns(bid=level, ask=level))[1])
    assert not findings.mispriced.any()
    assert findings.fair[10:] == approx(FRAME.select(level).to_series().to_numpy()[10:])


def test_a_jump_is_followed_as_soon_as_a_second_pair_shows_it():
    ticks, order = TICKS[:2003].copy(), ["EURUSD", "USDJPY", "EURJPY"]
    truth = [FRAME[:2000].filter(instrument=pair)["true"][-1] for pair in order]
    prices = np.multiply(truth, [1.01, 1, 1.01])
    ticks["time"][-3:] = ticks["time"][-4] + 10**9
    ticks["slot"][-3:] = [PAIRS.index(pair) for pair in order]
    ticks["values"][-3:, :2] = prices[:, None]
    findings = judge(ticks)
    assert findings.mispriced[-3:].tolist() == [True, False, False]
    assert findings.fair[-1] == approx(prices[-1], rel=2e-4)


def test_a_fit_spends_rounds_only_on_the_new_share_of_its_window():
    schedule = Schedule(BasketSettings(PAIRS, window_ticks=600, em_iterations=6), state_size=7)
    rounds = []
    for count in (300, 300, 200, 1, 5000):
        schedule.add(np.zeros(count, OBSERVATION))
        rounds.append(schedule.start_fit()[1])
    assert rounds == [6, 3, 2, 1, 6]
