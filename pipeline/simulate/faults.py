"""The faults that the simulator plants, after section 2.3 of the Olsen paper, and true moves."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pipeline.compiled import Array

_QUIET_START = 400  # ticks without a fault, in which a filter can warm up
_SPACING = 350  # ticks from one event to the next
_PLAINLY_WRONG = 12  # times the noise


@dataclass
class Feed:
    """One instrument's ticks. Prices are in steps of the grid, as rows of bid and ask."""

    truth: Array
    quotes: Array
    noise: Array
    origins: Array
    labels: Array


def plant_faults(rng: np.random.Generator, feed: Feed) -> None:
    """Spoil the feed with one kind of event after another."""
    kinds = list(_EVENTS)
    shift = 0.0  # the sum of the true jumps so far
    for turn, at in enumerate(range(_QUIET_START, len(feed.truth), _SPACING)):
        part = Feed(*(column[at : at + _SPACING] for column in vars(feed).values()))
        _jump(rng, part, shift)
        if len(part.truth) < _SPACING:
            break
        if turn % len(kinds) == 0:
            rng.shuffle(kinds)
        kind = kinds[turn % len(kinds)]
        size = np.round(part.noise[0] * _PLAINLY_WRONG * 10 ** rng.random()) * rng.choice([-1, 1])
        if kind == "jump":
            size = abs(size) * (-1 if shift > 0 else 1)
            shift += size
        _EVENTS[kind](rng, part, size)
        _label(part, kind)


def _label(feed: Feed, kind: str) -> None:
    error = np.abs(feed.quotes - feed.truth).max(axis=1)
    feed.labels[error > 0] = "harmless"
    feed.labels[(error >= (_PLAINLY_WRONG - 2) * feed.noise) | np.isnan(error)] = kind
    feed.labels[feed.quotes[:, 0] > feed.quotes[:, 1]] = kind
    if kind == "jump":
        feed.labels[0] = kind


def _jump(rng: np.random.Generator, feed: Feed, size: float) -> None:
    feed.truth += size
    feed.quotes += size


def _storm(rng: np.random.Generator, feed: Feed, size: float) -> None:
    """News: for a while the market truly moves several times as much."""
    moves = rng.normal(0, feed.noise[0] * rng.uniform(2, 5), rng.integers(30, 150))
    path = np.round(np.cumsum(moves - moves.mean()))[:, None]
    feed.truth[: len(path)] += path
    feed.quotes[: len(path)] += path


def _spike(rng: np.random.Generator, feed: Feed, size: float) -> None:
    feed.quotes[0] += size


def _bad_line(rng: np.random.Generator, feed: Feed, size: float) -> None:
    """For a while, up to one tick in ten is a spike of some size."""
    rows = np.flatnonzero(rng.random(250) < rng.uniform(0.02, 0.1))
    sizes = feed.noise[rows] * _PLAINLY_WRONG * 5 ** rng.random(len(rows))
    feed.quotes[rows] += np.round(sizes * rng.choice([-1, 1], len(rows)))[:, None]


def _one_side(rng: np.random.Generator, feed: Feed, size: float) -> None:
    feed.quotes[0, int(size > 0)] += size


def _burst(rng: np.random.Generator, feed: Feed, size: float) -> None:
    rows = slice(rng.integers(2, 13))
    feed.quotes[rows] += size
    feed.origins[rows] = feed.origins[0]


def _wrong_digit(rng: np.random.Generator, feed: Feed, size: float) -> None:
    unit = 10 ** np.ceil(np.log10(25 * feed.noise[0]))
    digits = feed.truth[: rng.integers(5, 120), 0] // unit
    feed.quotes[: np.cumprod(digits == digits[0]).sum()] += np.sign(size) * unit


def _wrong_scale(rng: np.random.Generator, feed: Feed, size: float) -> None:
    rows, factor = slice(rng.integers(1, 120)), rng.choice([10, 100, 1000])
    feed.quotes[rows] = feed.quotes[rows] * factor if size > 0 else feed.quotes[rows] / factor


def _frozen(rng: np.random.Generator, feed: Feed, size: float) -> None:
    """One contributor sticks, while the market trends away and back."""
    trend = np.round(size / 4 * np.sin(np.linspace(0, np.pi, len(feed.truth))))[:, None]
    feed.truth += trend
    feed.quotes += trend
    feed.quotes[_rogue_rows(rng, feed)] = feed.quotes[0]


def _runaway(rng: np.random.Generator, feed: Feed, size: float) -> None:
    rows, step = (
        _rogue_rows(rng, feed),
        np.sign(size) * np.ceil(feed.noise[0] * rng.uniform(0.5, 2)),
    )
    feed.quotes[rows] = feed.quotes[0] + step * np.arange(len(rows))[:, None]


def _placeholder(rng: np.random.Generator, feed: Feed, size: float) -> None:
    bid, ask = feed.quotes[0]
    feed.quotes[0] = [(0, ask), (np.nan, np.nan), (ask, bid)][rng.integers(3)]


def _rogue_rows(rng: np.random.Generator, feed: Feed) -> Array:
    """Hand a share of the next rows to the first origin, and leave it no others among them."""
    length = rng.integers(100, 300)
    is_rogue = rng.random(length) < rng.uniform(0.2, 0.5)
    origins = feed.origins[:length]
    origins[~is_rogue & (origins == 0)] = feed.origins.max()
    origins[is_rogue] = 0
    return np.flatnonzero(is_rogue)


_EVENTS: dict[str, Callable[[np.random.Generator, Feed, float], None]] = {
    "spike": _spike,
    "bad_line": _bad_line,
    "one_side": _one_side,
    "burst": _burst,
    "wrong_digit": _wrong_digit,
    "wrong_scale": _wrong_scale,
    "frozen": _frozen,
    "runaway": _runaway,
    "placeholder": _placeholder,
    "jump": _jump,
    "storm": _storm,
}

FAULTS = tuple(kind for kind in _EVENTS if kind not in ("jump", "storm"))
