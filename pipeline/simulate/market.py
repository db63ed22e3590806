"""Quotes from a random walk whose volatility and pace come in bursts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.simulate.planting import GOOD, plant
from pipeline.ticks.records import ASK, BID, make_ticks
from pipeline.ticks.times import as_datetimes

START = np.datetime64("2024-03-05T08:00", "ns")  # a Tuesday

PLANTED_FAULTS = (
    "spike",
    "bad_line",
    "wrong_side",
    "burst",
    "stuck_digit",
    "wrong_scale",
    "frozen_source",
    "runaway_source",
    "illegal_quote",
)
PLANTED_MOVES = ("jump", "storm")

_QUIET_START = 400  # ticks without an event, in which a filter can warm up
_SPACING = 350  # ticks from one event to the next
_SIZES = (12, 120)  # in usual moves from tick to tick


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

    `fault` is the planter's label: "good", one of PLANTED_FAULTS or PLANTED_MOVES, or empty for a
    row that is not scored. `true_bid` and `true_ask` hold what the row should have been.

    >>> simulate_market(seed=1, ticks=1000, instruments=["A", "B"]).shape
    (1000, 8)
    """
    names = [f"SIM{k}" for k in range(instruments)] if isinstance(instruments, int) else instruments
    styles = list(STYLES.values())
    frames = []
    for k, name in enumerate(names):
        count = ticks // len(names) + (k < ticks % len(names))
        own, rng = style or styles[k % len(styles)], np.random.default_rng([seed, k])
        frames.append(_instrument(name, rng, count, own, faults))
    return pl.concat(frames).sort("time", maintain_order=True)


def _instrument(
    name: str, rng: np.random.Generator, count: int, style: Style, faults: bool
) -> pl.DataFrame:
    times, truth = _stamps(rng, count, style), _quotes(rng, count, style)
    origins = 1 + rng.integers(style.origins, size=count)  # 0 would mean an unknown one
    ticks = make_ticks(times, {"bid": truth[:, BID], "ask": truth[:, ASK]}, origin=origins)
    labels = np.full(count, GOOD)
    if faults and count > _QUIET_START:
        trial = plant(
            ticks,
            int(rng.integers(2**31)),
            kinds=(*PLANTED_FAULTS, *PLANTED_MOVES),
            sizes=_SIZES,
            spacing=_SPACING,
            start=_QUIET_START,
            is_genuine=True,
        )
        ticks, truth, labels = trial.ticks, trial.truth, trial.labels
    # The last name stands for every contributor that the planter has made up.
    origin_names = pl.Series([f"V{k}" for k in range(style.origins + 1)])
    return pl.DataFrame(
        {
            "time": as_datetimes(ticks["time"]),
            "instrument": pl.repeat(name, count, eager=True),
            "bid": ticks["values"][:, BID],
            "ask": ticks["values"][:, ASK],
            "origin": origin_names.gather(np.minimum(ticks["origin"] - 1, style.origins)),
            # As a list, since a Ctrl-C is lost while Polars reads a NumPy array of text.
            "fault": pl.Series(labels.tolist(), dtype=pl.String),
            "true_bid": truth[:, BID],
            "true_ask": truth[:, ASK],
        }
    )


def _bursts(rng: np.random.Generator, count: int, length: int) -> Array:
    """A positive factor near 1 that drifts over `length` ticks."""
    knots = rng.normal(0, 0.35, count // length + 2)
    return np.exp(np.interp(np.arange(count) / length, np.arange(len(knots)), knots))


def _stamps(rng: np.random.Generator, count: int, style: Style) -> Array:
    pauses = rng.exponential(style.seconds, count) * _bursts(rng, count, 100)
    pauses *= rng.random(count) >= style.shared
    return (START + (np.cumsum(pauses) * 1000).astype("m8[ms]")).astype(np.int64)


def _quotes(rng: np.random.Generator, count: int, style: Style) -> Array:
    """Rows of bid and ask."""
    volatility = style.move * _bursts(rng, count, 300)
    start = style.price * 10**style.decimals
    moves = volatility * rng.standard_t(6, count) * np.sqrt(4 / 6)
    middle = start * np.exp(np.cumsum(moves) / start) + rng.normal(0, style.scatter, count)
    spread = np.maximum(np.round(style.spread * rng.lognormal(0, 0.2, count)), 1)
    bid = np.round(middle - spread / 2)
    return np.column_stack([bid, bid + spread]) / 10**style.decimals
