"""Quotes from a random walk whose volatility and pace come in bursts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.simulate.faults import Feed, plant_faults

START = np.datetime64("2024-03-05T08:00", "ns")  # a Tuesday


@dataclass(frozen=True)
class Style:
    """The character of a feed. Sizes are in steps of the price grid."""

    price: float
    decimals: int
    move: float  # usual move per tick
    spread: int
    origins: int
    scatter: float  # by which origins disagree
    seconds: float  # usual pause
    shared: float  # share of ticks that have the stamp before them


STYLES = {
    "dealers": Style(1.085, 5, move=2, spread=8, origins=5, scatter=1, seconds=0.4, shared=0.05),
    "one_source": Style(2050, 2, move=4, spread=25, origins=1, scatter=0, seconds=0.3, shared=0),
    "venues": Style(187, 2, move=0.6, spread=3, origins=8, scatter=0.7, seconds=0.5, shared=0.5),
    "coarse_grid": Style(510, 1, move=0.2, spread=1, origins=1, scatter=0, seconds=1, shared=0.3),
}


def simulate_market(
    seed: int = 0,
    ticks: int = 20_000,
    instruments: int | Sequence[str] = 1,
    *,
    style: Style | None = None,
    faults: bool = True,
) -> pl.DataFrame:
    """`ticks` quotes in all, in time order. Without `style`, instruments take turns at STYLES.

    `fault` names what is wrong with a row. It is empty for a good row, "jump" for the first one
    after a true jump, and "harmless" for a faulty contributor's quote that is still near the
    market. `true_bid` and `true_ask` hold what the row should have been.

    >>> simulate_market(seed=1, ticks=1000, instruments=["A", "B"]).shape
    (1000, 8)
    """
    names = [f"SIM{k}" for k in range(instruments)] if isinstance(instruments, int) else instruments
    styles = list(STYLES.values())
    frames = []
    for k, name in enumerate(names):
        count = ticks // len(names) + (k < ticks % len(names))
        own, rng = style or styles[k % len(styles)], np.random.default_rng([seed, k])
        times, feed = _stamps(rng, count, own), _quotes(rng, count, own)
        if faults:
            plant_faults(rng, feed)
        frames.append(_frame(name, times, feed, own))
    return pl.concat(frames).sort("time", maintain_order=True)


def _bursts(rng: np.random.Generator, count: int, length: int) -> Array:
    """A positive factor near 1 that drifts over `length` ticks."""
    knots = rng.normal(0, 0.35, count // length + 2)
    return np.exp(np.interp(np.arange(count) / length, np.arange(len(knots)), knots))


def _stamps(rng: np.random.Generator, count: int, style: Style) -> Array:
    pauses = rng.exponential(style.seconds, count) * _bursts(rng, count, 100)
    pauses *= rng.random(count) >= style.shared
    return START + (np.cumsum(pauses) * 1000).astype("m8[ms]")


def _quotes(rng: np.random.Generator, count: int, style: Style) -> Feed:
    volatility = style.move * _bursts(rng, count, 300)
    start = style.price * 10**style.decimals
    moves = volatility * rng.standard_t(6, count) * np.sqrt(4 / 6)
    middle = start * np.exp(np.cumsum(moves) / start) + rng.normal(0, style.scatter, count)
    spread = np.maximum(np.round(style.spread * rng.lognormal(0, 0.2, count)), 1)
    bid = np.round(middle - spread / 2)
    truth = np.column_stack([bid, bid + spread])
    noise = np.sqrt(volatility**2 + 2 * style.scatter**2 + (style.spread / 2) ** 2 + 1)
    origins = rng.integers(style.origins, size=count)
    return Feed(truth, truth.copy(), noise, origins, np.full(count, "", "U12"))


def _frame(name: str, times: Array, feed: Feed, style: Style) -> pl.DataFrame:
    quotes, truth = feed.quotes / 10**style.decimals, feed.truth / 10**style.decimals
    return pl.DataFrame(
        {
            "time": pl.Series(times).dt.replace_time_zone("UTC"),
            "instrument": pl.repeat(name, len(times), eager=True),
            "bid": quotes[:, 0],
            "ask": quotes[:, 1],
            "origin": pl.Series([f"V{k}" for k in range(style.origins)]).gather(feed.origins),
            # As a list, since a Ctrl-C is lost while Polars reads a NumPy array of text.
            "fault": pl.Series(feed.labels.tolist(), dtype=pl.String),
            "true_bid": truth[:, 0],
            "true_ask": truth[:, 1],
        }
    )
