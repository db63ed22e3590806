"""Each operator against its closed form, against pandas and arch, and across batches."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from arch.univariate import GARCH as ArchGarch
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, stats

from pipeline import InputError
from pipeline.operators import (
    EMA,
    GARCH,
    HARCH,
    MA,
    Delta,
    MNorm,
    Return,
    Volatility,
    Z,
    working_time,
)

RANDOM = np.random.default_rng(0)
DENSE = np.append(0, np.sort(RANDOM.uniform(0, 40, 40_000)))
SPARSE = np.append(0, np.sort(RANDOM.uniform(0, 40, 30)))
WALK = pd.Series(RANDOM.normal(size=600).cumsum())
GAMMA, BETA = 1.22208, 0.65
ALPHA = 1 / (GAMMA * (8 * BETA - 3))

# Each linear operator as (weight, n, tau) of the gamma densities that make up its kernel.
KERNELS = {
    "ema": (EMA(2), [(1, 1, 2)]),
    "previous": (EMA(2, interpolation="previous"), [(1, 1, 2)]),
    "next": (EMA(2, interpolation="next"), [(1, 1, 2)]),
    "discrete": (EMA(2, interpolation="discrete"), [(1, 1, 2)]),
    "iterated": (EMA(0.5, 4), [(1, 4, 0.5)]),
    "iterated next": (EMA(0.5, 3, "next"), [(1, 3, 0.5)]),
    "ma": (MA(2, 3), [(1 / 3, k, 1) for k in (1, 2, 3)]),
    "delta": (
        Delta(2),
        [(GAMMA, 1, 2 * ALPHA), (GAMMA, 2, 2 * ALPHA), (-2 * GAMMA, 4, 2 * ALPHA * BETA)],
    ),
}
ALL = {name: operator for name, (operator, _) in KERNELS.items()} | {
    "norm": MNorm(2, 1.5),
    "volatility": Volatility(8, 1),
    "garch": GARCH(0.1, 0.1, 0.8, 1),
    "harch": HARCH(0.1, [0.2, 0.1, 0.05], 0.5),
    "formula": 128 / 93 * ((Z - EMA(0.25, 4)) ** 2 >> EMA(15.67)),
}


def step_response(terms, t):
    return sum(weight * stats.gamma.cdf(t, n, scale=tau) for weight, n, tau in terms)


def ramp_response(terms, t):
    cdf = stats.gamma.cdf
    return sum(w * (t * cdf(t, n, 0, tau) - n * tau * cdf(t, n + 1, 0, tau)) for w, n, tau in terms)


def after_a_step(operator, times, height=1.0):
    """Two points share the first time, so the step is sheer under any interpolation."""
    return operator(np.append(0, np.full(len(times), height)), np.append(0, times))[1:]


@pytest.mark.parametrize("name", KERNELS)
def test_a_linear_operator_has_its_closed_form(name):
    operator, terms = KERNELS[name]
    level = 7 * sum(weight for weight, _, _ in terms)
    assert_allclose(operator(np.full(len(SPARSE), 7), SPARSE), level, atol=1e-12)
    error = 1e-5 if name in ("ema", "iterated", "ma", "delta") else 2e-3
    assert_allclose(after_a_step(operator, DENSE), step_response(terms, DENSE), atol=error)
    assert_allclose(operator(DENSE, DENSE), ramp_response(terms, DENSE), atol=error)


def test_each_interpolation_is_exact_for_its_own_kind_of_series_however_sparse():
    ramp, step = SPARSE - 2 * (1 - np.exp(-SPARSE / 2)), np.minimum(np.arange(len(SPARSE)), 1)
    assert_allclose(EMA(2)(SPARSE, SPARSE), ramp, atol=1e-12)
    assert_allclose(EMA(2, 1, "next")(step, SPARSE), 1 - np.exp(-SPARSE / 2), atol=1e-12)
    since = np.maximum(SPARSE - SPARSE[1], 0)
    assert_allclose(EMA(2, 1, "previous")(step, SPARSE), 1 - np.exp(-since / 2), atol=1e-12)
    grid = np.arange(20)
    assert_allclose(EMA(2, 1, "discrete")(np.minimum(grid, 1), grid), 1 - (2 / 3) ** grid)


@pytest.mark.parametrize("p", [1, 2])
def test_the_norm_and_the_volatility_have_their_closed_forms(p):
    norm, volatility, constant = MNorm(2.5, p), Volatility(5, 2, p), np.full(len(SPARSE), -3)
    average, delta = [(1 / 4, k, 1) for k in (1, 2, 3, 4)], KERNELS["delta"][1]

    def moving_norm(function, t):
        kernel = lambda s: sum(w * stats.gamma.pdf(s, n, scale=tau) for w, n, tau in average)  # noqa: E731
        return integrate.quad(lambda s: kernel(s) * abs(function(t - s)) ** p, 0, t)[0] ** (1 / p)

    assert_allclose(norm(constant, SPARSE), 3)
    assert_allclose(volatility(constant, SPARSE), 0, atol=1e-12)
    for found, function in [
        (after_a_step(norm, DENSE, -3), lambda t: 3),
        (norm(-DENSE, DENSE), lambda t: t),
        (after_a_step(volatility, DENSE), lambda t: step_response(delta, t)),
        (volatility(DENSE, DENSE), lambda t: ramp_response(delta, t)),
    ]:
        for place in (1000, 6000):
            assert found[place] == pytest.approx(moving_norm(function, DENSE[place]), rel=1e-4)
    assert volatility(3 * DENSE, DENSE)[-1] == pytest.approx(3 * 2, rel=1e-4)


def test_the_processes_have_their_closed_forms():
    grid, k = np.arange(400.0), np.array([1, 2, 5])
    garch, harch = GARCH(0.1, 0.15, 0.8, 1), HARCH(0.1, [0.3, 0.2, 0.1], 1)
    assert_allclose([garch(0 * grid, grid)[-1], harch(0 * grid, grid)[-1]], [0.1 / 0.2, 0.1])
    assert garch(2 * grid, grid)[-1] == pytest.approx((0.1 + 0.15 * 4) / 0.2)
    assert harch(2 * grid, grid)[-1] == pytest.approx(0.1 + np.dot([0.3, 0.2, 0.1], (2 * k) ** 2))
    since, mu = np.arange(5, 40), np.exp(-2 / np.array([[1], [3], [12]]))
    assert_allclose(garch(grid >= 10, grid)[10 + since], 0.5 + 0.15 * 0.8**since)
    partials = (1 - mu ** k[:, None]) * mu ** (since - k[:, None] + 1)
    assert_allclose(harch(grid >= 10, grid)[10 + since], 0.1 + np.dot([0.3, 0.2, 0.1], partials))


def pandas_ema(series, tau, n=1):
    """Linear interpolation mixes the next-point and the previous-point EMA."""
    mu = np.exp(-1 / tau)
    share = (tau * (1 - mu) - mu) / (1 - mu)
    for _ in range(n):
        mixed = (1 - share) * series + share * series.shift().fillna(series[0])
        series = mixed.ewm(alpha=1 - mu, adjust=False).mean()
    return series


def test_each_operator_agrees_with_pandas_on_a_regular_grid():
    def ewm(series, **decay):
        return series.ewm(adjust=False, **decay).mean()

    def ma(series, tau):
        return sum(pandas_ema(series, 2 * tau / 5, k) for k in (1, 2, 3, 4)) / 4

    delta = sum(w * pandas_ema(WALK, 5 * tau, n) for w, n, tau in KERNELS["delta"][1])
    halflife = 9 * np.log(2)
    harch = sum(
        ewm(WALK.diff(k) ** 2, alpha=1 - np.exp(-2 / d)) for k, d in ((1, 1), (2, 3), (5, 12))
    )
    for operator, expected in [
        (EMA(9, 1, "discrete"), ewm(WALK, com=9)),
        (EMA(9, 2, "discrete"), ewm(ewm(WALK, com=9), com=9)),
        (EMA(9, 1, "next"), ewm(WALK, halflife=halflife)),
        (EMA(9, 1, "previous"), ewm(WALK.shift().bfill(), halflife=halflife)),
        (EMA(9, 3), pandas_ema(WALK, 9, 3)),
        (MA(9), ma(WALK, 9)),
        (Delta(10), delta),
        (MNorm(9, 3), ma(WALK.abs() ** 3, 9) ** (1 / 3)),
        (Volatility(60, 10), ma(delta**2, 30) ** 0.5),
        (Return(3), WALK.diff(3)),
        (GARCH(0, 0.06, 0.94, 1), ewm(WALK.diff() ** 2, alpha=0.06)),
        (HARCH(2, [1, 1, 1], 1), 2 + harch),
    ]:
        pd.testing.assert_series_equal(operator(WALK), expected, rtol=1e-9, atol=1e-9)


def test_a_long_ma_is_nearly_the_rolling_mean():
    found, rolling = MA(20, 400)(WALK), WALK.rolling(41).mean()
    assert (found - rolling).abs().max() < 0.1 * (WALK - rolling).abs().max()


def test_garch_gives_the_variances_that_arch_simulated():
    random = np.random.default_rng(1)
    returns, variances = ArchGarch().simulate([0.1, 0.15, 0.8], 500, random.standard_normal)
    found = GARCH(0.1, 0.15, 0.8, 0.1)(returns.cumsum(), np.arange(500) * 0.1)
    assert_allclose(found[200:-1], variances[201:])


def test_next_point_interpolation_is_that_of_polars_on_irregular_times():
    times = (SPARSE * 1e9).astype("M8[ns]")
    frame = pl.DataFrame({"time": times, "x": WALK[: len(times)].to_numpy()})
    theirs = frame.select(pl.col("x").ewm_mean_by("time", half_life="2s"))
    assert_allclose(EMA(f"{2 / np.log(2)}s", 1, "next")(frame)["x"], theirs["x"], rtol=1e-8)


@pytest.mark.parametrize("name", ALL)
@given(cuts=st.lists(st.integers(0, 200), max_size=6))
def test_any_batching_and_any_checkpoint_give_the_same_result(name, cuts):
    times, values = DENSE[::200].round(), WALK.to_numpy()[:201]
    stream, parts = ALL[name].stream(), []
    for rows in np.split(np.arange(201), sorted(cuts)):
        parts.append(stream.update(values[rows], times[rows]))
        stream = ALL[name].stream(stream.checkpoint()) if len(rows) % 2 else stream
    assert_array_equal(np.concatenate(parts), ALL[name](values, times))


def test_one_operator_may_stand_twice_in_a_formula():
    ema, x = EMA(3), WALK.to_numpy()
    once = ema(WALK).to_numpy()
    formula = np.float64(2) * (1 - ema) / -(ema >> ema) + 1 / (abs(Z) + 1)
    assert_allclose(formula(WALK), 2 * (1 - once) / -EMA(3, 2)(WALK) + 1 / (abs(x) + 1))


def test_data_comes_back_in_the_form_that_it_came_in():
    times = pd.date_range("2024-03-05", periods=3, freq="h", tz="Europe/Zurich", unit="s")
    frame = pd.DataFrame({"a": [0, 8, 8], "name": list("xyz"), "b": [2.0, 2, 0]}, times)
    expected = frame.assign(a=[0.0, 4, 6], b=[2.0, 2, 1])
    for hour in ("1h", datetime.timedelta(hours=1), pd.Timedelta("1h"), np.timedelta64(1, "h")):
        ema = EMA(hour, interpolation="discrete")
        pd.testing.assert_frame_equal(ema(frame), expected)
    in_polars = pl.from_pandas(frame.reset_index(names="time").astype({"time": "M8[us, UTC]"}))
    assert ema(in_polars).drop("time").equals(pl.from_pandas(expected))
    assert ema(in_polars["a"], in_polars["time"]).to_list() == [0, 4, 6]
    assert ema([0, 8, 8], [str(time) for time in times]).tolist() == [0, 4, 6]
    assert ema(frame[:0]).empty


def test_working_time_gives_a_weekend_one_hour():
    times = ["2024-03-01T19:00Z", "2024-03-01T20:00Z", "2024-03-02T20:30Z", "2024-03-03T21:00Z"]
    steps = np.diff(working_time([*times, "2024-03-10T21:00Z"])) / np.timedelta64(1, "h")
    assert steps.tolist() == [1, 0.5, 0.5, 120]


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: EMA(1)([1, 2], [1, 0]), "time falls at row 1"),
        (lambda: EMA(1)([1, np.nan], [0, 1]), "nan in row 1"),
        (lambda: EMA(1)([1, 2], [0, np.nan]), "row 1 has no time"),
        (lambda: EMA(1)([1, 2], [0]), "there are 1 times"),
        (lambda: EMA(1)(["a"], [0]), "must hold numbers"),
        (lambda: EMA(1)([1]), "give the times"),
        (lambda: EMA("1s")([1], [0]), "plain numbers need durations"),
        (lambda: EMA(1)([1], ["2024-01-01T00:00Z"]), "datetimes need durations"),
        (lambda: EMA("soon"), "no length of time"),
        (lambda: EMA(0), "give a positive one"),
        (lambda: EMA(1, 10**9), "from 1 to 1000"),
        (lambda: MA(1, 2, "cubic"), "choose linear"),
        (lambda: MNorm(1, 0), "positive power"),
        (lambda: GARCH(0, 0.1, 1, 1), "beta < 1"),
        (lambda: HARCH(0, [], 1), "1 to 16 coefficients"),
        (lambda: working_time([1, 2]), "needs datetimes"),
        (lambda: EMA(1).stream(b"junk"), "not a checkpoint"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(InputError, match=message):
        mistake()


def test_a_refused_batch_leaves_the_stream_as_it_was():
    stream = (EMA(1) + EMA(2)).stream()
    stream.update([1, 2], [0, 5])
    saved = stream.checkpoint()
    with pytest.raises(InputError, match="starts before the last one ended"):
        stream.update([3], [4])
    assert stream.checkpoint() == saved
    for other in (EMA(1), EMA(1) + EMA(3), EMA(1) + EMA(2) + EMA(3)):
        with pytest.raises(InputError, match="another operator"):
            other.stream(saved).update([3], [6])
    with pytest.raises(InputError, match="damaged"):
        EMA(1).stream(saved[:-1] + b"!")
