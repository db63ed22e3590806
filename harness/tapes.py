"""Tapes without errors, whose character is drawn at random: from a pegged rate to a thin book.

The filter's evidence is fitted on them, so that it meets far more kinds of market than there are
real series at hand.
"""

import numpy as np
from scipy.signal import lfilter

from pipeline.compiled import Array
from pipeline.simulate.market import START
from pipeline.ticks.records import make_ticks

_TICKS_PER_BAR = 8
_FARTHEST = 1.5  # of the logarithm of the price from its start


def random_tape(seed: int, count: int) -> Array:
    """TICK records of one instrument's trades, quotes or bars."""
    rng = np.random.default_rng([seed, count])
    shape = rng.choice(["trades", "quotes", "bars"], p=[0.5, 0.42, 0.08])
    length = count * (_TICKS_PER_BAR if shape == "bars" else 1)
    step = float(rng.choice([1, 1, 1, 2.5, 5]) * 10.0 ** rng.integers(-7, 1))
    level = between(rng, 30, 3000) if rng.random() < 0.25 else between(rng, 1000, 1e6)  # steps
    move = min(between(rng, 0.04, 30), level / 60)
    pauses = _pauses(rng, length)
    activity = _activity(rng, length)
    middle = _middle(rng, level, move * activity, pauses)
    half_spread = _half_spreads(rng, move, activity)
    origins = _origins(rng, length)
    if origins.any():
        scatter = between(rng, 0.05, 1.2) * np.median(half_spread)
        habits = rng.normal(0, scatter, origins.max() + 1)[origins]
        middle = middle + habits * rng.random() + rng.normal(0, scatter, length)

    bid = np.maximum(np.floor(middle - half_spread), 1)
    ask = np.maximum(np.ceil(middle + half_spread), bid + 1)
    if rng.random() < 0.3:  # a thin book, whose sides rest until an order moves them
        bid, ask = (_resting(rng, side) for side in (bid, ask))
        ask = np.maximum(ask, bid + 1)
    if shape == "quotes":
        values = {"bid": bid, "ask": ask}
    else:
        values = {"price": _trades(rng, bid, ask, move * activity)}
    times = START.astype(np.int64) + (np.cumsum(pauses) * 1e9).astype(np.int64)
    if shape == "bars":
        paths = values["price"].reshape(count, _TICKS_PER_BAR)
        values = {"open": paths[:, 0], "high": paths.max(1), "low": paths.min(1)}
        values["close"], times, origins = paths[:, -1], times[::_TICKS_PER_BAR], np.zeros(count)
    prices = {name: np.round(steps * step, 12) for name, steps in values.items()}
    return make_ticks(times, prices, origin=origins)


def wild_tape(seed: int, count: int) -> Array:
    """TICK records of a price that can move by large factors, such as odds or electricity.

    It lies on a ladder whose steps grow with the price.
    """
    rng = np.random.default_rng([seed, count])
    unrest = _persistent(rng, count, between(rng, 10, 200)) * rng.uniform(0.3, 1.2)
    if rng.random() < 0.5:  # the event starts, and the odds go to one end
        unrest += np.linspace(-8, 1, count).clip(0) * rng.uniform(2, 4)
    moves = np.minimum(between(rng, 0.005, 0.1) * np.exp(unrest), 0.6)
    path = lfilter([1], [1, -rng.uniform(0.9, 1)], moves * rng.standard_t(4, count))
    prices = between(rng, 2, 200) * np.exp(path.clip(-5, 5) + moves * rng.normal(size=count))
    steps = 10.0 ** (np.floor(np.log10(prices)) - rng.integers(1, 4))
    times = START.astype(np.int64) + (np.cumsum(_pauses(rng, count)) * 1e9).astype(np.int64)
    return make_ticks(times, {"price": np.round(np.round(prices / steps) * steps, 12)})


def thin_tape(seed: int, count: int) -> Array:
    """TICK records of an instrument that seldom ticks, such as an option or a small bond.

    Its moves come with the time that passes, and it may be only a few steps of its grid from zero.
    """
    rng = np.random.default_rng([seed, count])
    pauses = rng.exponential(between(rng, 20_000, 400_000) / count, count)
    pauses *= np.exp(rng.normal(size=count)) * (rng.random(count) >= rng.uniform(0, 0.6))
    daily = between(rng, 0.01, 0.5)
    moves = daily * np.sqrt(pauses / 25_000) * rng.standard_t(4, count).clip(-6, 6) / 1.4
    path = _FARTHEST * np.sin(np.cumsum(moves.clip(-0.7, 0.7)) / _FARTHEST)
    middle = between(rng, 2, 3000 if daily > 0.05 else 30_000) * np.exp(path)
    half_spread = middle * daily * between(rng, 0.005, 0.3) * np.exp(rng.normal(0, 0.5, count))
    bid = np.maximum(np.floor(middle - np.minimum(half_spread, middle / 3)), 1)
    ask = np.maximum(np.ceil(middle + np.minimum(half_spread, middle / 3)), bid + 1)
    if rng.random() < 0.3:
        values = {"bid": bid, "ask": ask}
    else:
        is_bought = np.cumprod(np.where(rng.random(count) < 0.3, -1, 1)) > 0
        prices = np.where(is_bought, ask, bid)
        is_new = (pauses > 0) | (rng.random(count) < 0.15)  # else a further fill of one order
        values = {"price": prices[np.maximum.accumulate(np.arange(count) * is_new)]}
    step = float(rng.choice([1, 1, 1, 5]) * 10.0 ** rng.integers(-4, 1))
    times = START.astype(np.int64) + (np.cumsum(pauses) * 1e9).astype(np.int64)
    return make_ticks(times, {name: np.round(steps * step, 12) for name, steps in values.items()})


def spiky_tape(seed: int, count: int) -> Array:
    """TICK records of a price that spikes by habit and may be negative, as electricity's does."""
    rng = np.random.default_rng([seed, count])
    unrest = np.exp(rng.uniform(0.3, 1) * _persistent(rng, count, between(rng, 10, 100)))
    scatter = between(rng, 0.03, 0.2) * unrest * rng.standard_t(2.5, count)
    path = rng.uniform(0.3, 1.5) + rng.uniform(0.2, 0.8) * _persistent(rng, count, 100)
    path += scatter.clip(-2, 2)
    for at in np.flatnonzero(rng.random(count) < between(rng, 0.002, 0.02) * unrest).tolist():
        height = between(rng, 0.7, 4.5) if rng.random() < 0.8 else -between(rng, 0.7, 3)
        path[at : at + int(between(rng, 1, 12))] += height
    prices = np.round(between(rng, 5, 200) * np.sinh(path.clip(-3.5, 6.5)), 2)
    pause = rng.choice([60, 300, 900, 3600, 86_400]) * 10**9
    times = START.astype(np.int64) + np.arange(count) * pause
    return make_ticks(times, {"price": _resting(rng, prices) if rng.random() < 0.3 else prices})


def between(rng: np.random.Generator, least: float, most: float) -> float:
    """A random number whose logarithm is spread evenly between those of the two ends."""
    return float(np.exp(rng.uniform(np.log(least), np.log(most))))


def _persistent(rng: np.random.Generator, count: int, ticks: float) -> Array:
    """Gaussian noise of unit variance that remembers for about so many ticks."""
    memory = np.exp(-1 / ticks)
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=count))


def _pauses(rng: np.random.Generator, count: int) -> Array:
    """Seconds before each tick, with shared stamps and with nights."""
    usual = between(rng, 0.005, 30) if rng.random() < 0.85 else between(rng, 30, 20_000)
    pauses = rng.exponential(usual, count) * np.exp(0.8 * _persistent(rng, count, 50))
    pauses *= rng.random(count) >= rng.choice([0, rng.uniform(0, 0.8)])
    is_night = rng.random(count) < rng.choice([0, between(rng, 1e-4, 2e-3)])
    return np.minimum(pauses + is_night * between(rng, 3000, 200_000), 2e9 / count)


def _activity(rng: np.random.Generator, count: int) -> Array:
    """Volatility clustering: a factor near 1 with slow swings, quick ones and sudden bursts."""
    slow = rng.uniform(0, 0.6) * _persistent(rng, count, between(rng, 200, 3000))
    quick = rng.uniform(0, 0.5) * _persistent(rng, count, between(rng, 5, 60))
    news = (rng.random(count) < between(rng, 5e-5, 2e-3)) * rng.exponential(3, count)
    bursts = lfilter([1], [1, -np.exp(-1 / between(rng, 10, 200))], news)
    return np.exp(slow + quick) * (1 + bursts * (rng.random() < 0.6))


def _middle(rng: np.random.Generator, level: float, moves: Array, pauses: Array) -> Array:
    """The efficient price, in steps. Its moves have fat tails, and may have momentum."""
    shocks = rng.standard_t(between(rng, 3, 20), len(moves)).clip(-9, 9)
    momentum = rng.choice([0, rng.uniform(0, 0.8)])
    shocks = lfilter([np.sqrt(1 - momentum**2)], [1, -momentum], shocks)
    waited = np.minimum(pauses / (np.quantile(pauses, 0.9) + 1e-3), 30_000)
    path = np.cumsum(moves * shocks * np.sqrt(1 + rng.uniform(0, 0.2) * waited)) / level
    return level * np.exp(_FARTHEST * np.sin(path / _FARTHEST))


def _half_spreads(rng: np.random.Generator, move: float, activity: Array) -> Array:
    swings = rng.uniform(0, 0.7) * _persistent(rng, len(activity), between(rng, 1, 100))
    return move * between(rng, 0.1, 5) * np.exp(swings) * activity ** rng.random()


def _origins(rng: np.random.Generator, count: int) -> Array:
    """One source, or several of unequal weight, which may send their ticks in runs."""
    if rng.random() < 0.55:
        return np.zeros(count, np.int64)
    shares = rng.dirichlet(np.full(int(between(rng, 2, 14)), 2.0))
    origins = 1 + rng.choice(len(shares), count, p=shares)
    return _resting(rng, origins) if rng.random() < 0.5 else origins


def _resting(rng: np.random.Generator, values: Array) -> Array:
    """The values, each held for a few ticks."""
    is_new = rng.random(len(values)) < rng.uniform(0.15, 0.9)
    return values[np.maximum.accumulate(np.arange(len(values)) * is_new)]


def _trades(rng: np.random.Generator, bid: Array, ask: Array, moves: Array) -> Array:
    """Trades at either side, with orders that walk the book and prints between the steps."""
    count = len(bid)
    sides = np.cumprod(np.where(rng.random(count) < between(rng, 0.03, 0.5), -1, 1))
    prices = np.where(sides > 0, ask, bid)
    if rng.random() < 0.45:
        for at in np.flatnonzero(rng.random(count) < between(rng, 1e-3, 3e-2)).tolist():
            rows = slice(at, min(at + int(between(rng, 2, 40)), count))
            gaps = rng.exponential(moves[at] + 0.3, rows.stop - at)
            depth = np.minimum(np.round(np.cumsum(gaps)), bid[at] // 4)
            prices[rows] = prices[at] + sides[at] * depth
    if rng.random() < 0.25:
        isbetween = rng.random(count) < between(rng, 0.02, 0.4)
        prices = prices - isbetween * sides * rng.choice([0.01, 0.01, 0.1, 0.2, 0.5, 0.5], count)
    return np.maximum(_resting(rng, prices) if rng.random() < 0.3 else prices, 1)
