"""A simulated share whose true variance is known, with sessions, auctions and noisy trades."""

from typing import NamedTuple

import exchange_calendars
import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.ticks.time_text import HOUR, SECOND
from pipeline.ticks.times import as_datetimes

NIGHT_SHARE = 0.2


class Stock(NamedTuple):
    trades: pl.DataFrame
    """With `kind`: regular, extended, open or close. No column names the vendor."""

    variances: Array
    """Of each session's true price, without its jump."""


def simulate_stock(
    seed: int,
    days: int,
    exchange: str = "XNYS",
    *,
    trades: int = 2000,
    volatility: float = 0.01,
    noise: float = 1e-4,
    jump: float = 0.0,
    start: str = "2024-03-04",
) -> Stock:
    """`volatility` is that of a whole day, and a `jump` comes in the middle of each session."""
    random, level, frames, variances = np.random.default_rng(seed), np.log(100), [], []
    schedule = exchange_calendars.get_calendar(exchange, start="2020-01-01").schedule[start:][:days]
    for opening, close in schedule[["open", "close"]].to_numpy("M8[ns]").astype(np.int64):
        inside = np.sort(random.integers(opening + SECOND, close, trades))
        before = np.sort(random.integers(opening - HOUR, opening, 12))
        after = np.sort(random.integers(close + 60 * SECOND, close + HOUR, 12))
        times = np.concatenate([before, [opening + 10**8], inside, [close + 8 * SECOND], after])
        kinds = ["extended"] * 12 + ["open"] + ["regular"] * trades + ["close"] + ["extended"] * 12
        passed = np.diff(np.clip(times, opening, close), prepend=opening) / (close - opening)
        moves = random.normal(0, volatility * np.sqrt(passed * (1 - NIGHT_SHARE)))
        variances.append(np.sum(moves**2))
        moves[0] += random.normal(0, volatility * np.sqrt(NIGHT_SHARE))
        moves[len(moves) // 2] += jump
        x = level + moves.cumsum()
        level, is_auction = x[-1], np.isin(kinds, ("open", "close"))
        columns = {
            "time": as_datetimes(times),
            "instrument": "ACME",
            "price": np.exp(x + random.normal(0, noise, len(x))),
            "size": np.where(is_auction, 200_000, 100),
            "kind": kinds,
        }
        frames.append(pl.DataFrame(columns))
    return Stock(pl.concat(frames), np.array(variances))


def as_verdicts(ticks: pl.DataFrame) -> pl.DataFrame:
    """The ticks as if all had been accepted, so that what follows the filter is seen alone."""
    return ticks.with_columns(accepted=True, seq=pl.int_range(pl.len()).over("instrument"))
