"""The filter's arithmetic, against another library, closed forms and known parameters."""

import numpy as np
import pytest
from filterpy.kalman import KalmanFilter
from pytest import approx

from harness.triangles import log_middles, pack, simulate_triangle
from pipeline.arbitrage import Detector
from pipeline.arbitrage.basket import Basket
from pipeline.arbitrage.fitting import network_change, train
from pipeline.arbitrage.kalman import first_belief, influence, score_of
from pipeline.arbitrage.model import first_model, move
from pipeline.errors import InputError
from pipeline.settings.baskets import BasketSettings

PAIRS = ("EURUSD", "USDJPY", "EURJPY")
LOADINGS = {"EURUSD": [1, 0], "USDJPY": [0, -1], "EURJPY": [1, -1]}


def test_with_gaussian_scores_it_equals_filterpy_taking_each_second_at_once():
    pairs, ticks = pack(simulate_triangle(3, 600, reversion=0.3))
    linear, shocks = np.array([[-0.3, 0.1], [0.05, -0.2]]), np.array([[0.25, 0.12], [0.12, 0.36]])
    noise, start = np.array([0.09, 0.2, 0.05]), np.log([1.085, 1 / 150]) * 1e4
    settings = BasketSettings(pairs, score="gaussian", volatility_ticks=0, warm_up_ticks=10**6)
    detector = Detector(settings)
    detector.model = detector.model._replace(linear=linear, state_noise=shocks, tick_noise=noise)
    detector.belief = first_belief(detector.model, start, 4.0)
    got = np.log(detector.process(ticks, each_second=True).rates) * 1e4

    other = KalmanFilter(4, 1)  # two levels and their latest changes
    other.x, other.P = np.array([*start, 0, 0]), np.diag([4.0, 4, 0, 0])
    other.F = np.block([[np.eye(2), linear], [np.zeros((2, 2)), linear]])
    other.Q = np.tile(shocks, (2, 2))
    rows = np.array([[*LOADINGS[pair], 0, 0] for pair in pairs], float)
    seconds = ticks["time"] // 10**9 - ticks["time"][0] // 10**9
    expected = []
    for second in range(seconds[-1]):
        if len(now := ticks[seconds == second]):
            other.dim_z = len(now)
            other.update(log_middles(now) * 1e4, np.diag(noise[now["slot"]]), rows[now["slot"]])
        expected.append(rows @ other.x)
        other.predict()
    np.testing.assert_allclose(got[10:], np.array(expected)[10:], rtol=0, atol=1e-9)


@pytest.mark.slow
def test_em_recovers_known_parameters():
    pairs, ticks = pack(simulate_triangle(5, 14_000, reversion=0.4, noise=0.3))
    long = {"warm_up_ticks": 24_000, "window_ticks": 24_000, "em_iterations": 60}
    detector = Detector(BasketSettings(pairs, score="gaussian", volatility_ticks=0, **long))
    detector.process(ticks)
    model = detector.model
    assert model.linear == approx(-0.4 * np.eye(2), abs=0.06)
    assert model.state_noise == approx(np.array([[0.25, 0.12], [0.12, 0.36]]), rel=0.12)
    assert model.tick_noise == approx([0.09] * 3, rel=0.15)


@pytest.mark.parametrize(
    ("score", "expected"),
    [
        ("gaussian", [(2, 1), (-4, 1), (6, 1), (9, 1)]),
        ("huber", [(2, 1), (-3, 0), (3, 0), (3, 0)]),
        ("hampel", [(2, 1), (-3, 0), (2, -1), (0, 0)]),
    ],
)
def test_each_score_and_its_slope(score, expected):
    chosen = score_of(BasketSettings(score=score))
    assert [influence(chosen, size) for size in (2.0, -4.0, 6.0, 9.0)] == expected


def test_the_networks_jacobian_is_its_numerical_derivative():
    rng = np.random.default_rng(0)
    model = first_model(Basket(PAIRS), BasketSettings(dynamics="neural", lags=2))
    parts = ("linear", "inner", "bias", "outer")
    model = model._replace(**{name: rng.normal(size=getattr(model, name).shape) for name in parts})
    size = model.observation.shape[1]

    def moved(state):
        state, jacobian = state.copy(), np.zeros((size, size))
        move(model, state, jacobian, np.zeros(size))
        return state, jacobian

    state = rng.normal(size=size)
    slopes = [(moved(state + h)[0] - moved(state - h)[0]) / 2e-6 for h in np.eye(size) * 1e-6]
    assert moved(state)[1] == approx(np.array(slopes).T, abs=1e-7)


def test_the_network_learns_what_no_line_can():
    rng = np.random.default_rng(1)
    inputs = rng.normal(size=(3000, 2))
    truth = np.abs(inputs) - 0.8
    model = first_model(Basket(PAIRS), BasketSettings(dynamics="neural", hidden_units=8))
    for _ in range(4):
        model = train(model, inputs, truth + rng.normal(0, 0.3, truth.shape), np.ones(len(inputs)))
    assert np.mean((network_change(model, inputs) - truth) ** 2) < 0.2 * truth.var()


def test_any_set_of_currencies_is_tied_by_its_cycles():
    pairs = ["EUR/USD", "usdchf", "CHFJPY", "JPYEUR", "GBPUSD", "EURGBP", "BTCUSDT"]
    basket = Basket(pairs)
    assert not (basket.cycles @ basket.loadings).any()
    assert np.count_nonzero(basket.cycles, axis=1).tolist() == [3, 4, 4, 4, 3, 3, 0]
    assert len(basket.crosses) == 2


@pytest.mark.parametrize(
    ("pairs", "cause"),
    [(["EURUSD", "USDJPY"], "close a triangle"), ([*PAIRS, "IBM"], "'IBM' is not a currency pair")],
)
def test_a_basket_that_cannot_work_is_refused(pairs, cause):
    with pytest.raises(InputError, match=cause):
        Basket(pairs)
