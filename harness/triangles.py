"""Currency triangles, real and simulated, with planted errors for the benchmark and the tests."""

from typing import Any

import numpy as np
import polars as pl

from harness.outside import OUTSIDE
from pipeline.arbitrage import Detector
from pipeline.arbitrage.basket import Basket
from pipeline.compiled import Array
from pipeline.olsen.bank import FilterBank
from pipeline.settings import parse_settings
from pipeline.settings.baskets import BasketSettings
from pipeline.simulate.market import START
from pipeline.ticks.records import QUOTE_LANES, make_ticks

SIMULATED_PAIRS = ("EURUSD", "USDJPY", "EURJPY")

REAL = OUTSIDE / "data" / "triangle-2016.csv.gz"
WARM_UP = 2000  # ticks that are not scored


def simulate_triangle(
    seed: int = 0, seconds: int = 7200, *, reversion: float = 0.0, noise: float = 0.3
) -> pl.DataFrame:
    """Quotes with `time`, `instrument`, `bid`, `ask`, and the `true` middle price.

    In basis points: the dollar values of euro and yen take shocks of 0.5 and 0.6 a second,
    correlated by 0.4, and give back the share `reversion` of the change before. Each pair is quoted
    in about 60% of the seconds, off by `noise`, with a spread of 1.5.
    """
    rng = np.random.default_rng(seed)
    changes = rng.multivariate_normal([0, 0], [[0.25, 0.12], [0.12, 0.36]], seconds)
    for at in range(1, seconds):
        changes[at] -= reversion * changes[at - 1]
    euro, yen = (np.log([1.085, 1 / 150]) + np.cumsum(changes, axis=0) / 1e4).T
    true = np.column_stack([euro, -yen, euro - yen])
    second, pair = np.nonzero(rng.random(true.shape) < 0.6)
    middle = true[second, pair] + rng.normal(0, noise / 1e4, len(pair))
    times = START + (1000 * second + rng.integers(1000, size=len(pair))).astype("m8[ms]")
    return pl.DataFrame(
        {
            "time": pl.Series(times).dt.replace_time_zone("UTC"),
            "instrument": pl.Series(SIMULATED_PAIRS).gather(pair),
            "bid": np.exp(middle - 0.75e-4),
            "ask": np.exp(middle + 0.75e-4),
            "true": np.exp(true[second, pair]),
        }
    ).sort("time", maintain_order=True)


def real_triangle() -> pl.DataFrame:
    """Ten hours of GBPUSD, USDJPY and GBPJPY."""
    frame = pl.read_csv(REAL)
    return frame.with_columns(pl.col("time").str.to_datetime(time_unit="ns", time_zone="UTC"))


def pack(frame: pl.DataFrame) -> tuple[tuple[str, ...], Array]:
    """The pairs, and TICK records whose slots count them."""
    pairs = frame["instrument"].unique(maintain_order=True)
    slots = frame["instrument"].cast(pl.Enum(pairs)).to_physical().to_numpy()
    values = {name: frame[name].to_numpy() for name in QUOTE_LANES if name in frame.columns}
    return tuple(pairs), make_ticks(frame["time"].cast(pl.Int64).to_numpy(), values, slot=slots)


def log_middles(ticks: Array) -> Array:
    """Each tick's logarithmic middle price."""
    return np.nanmean(np.log(ticks["values"]), axis=1)


def scatter(frame: pl.DataFrame) -> float:
    """The usual gap in the triangle at the latest quotes: a standard deviation, from the MAD."""
    pairs, ticks = pack(frame)
    latest = pl.DataFrame(
        np.where(ticks["slot"][:, None] == np.arange(3), log_middles(ticks)[:, None], np.nan),
        nan_to_null=True,
    )
    gaps = latest.fill_null(strategy="forward").drop_nulls().to_numpy() @ Basket(pairs).cycles[0]
    return float(1.4826 * np.median(np.abs(gaps - np.median(gaps))))


def detection(frame: pl.DataFrame, seed: int, scatters: float = 10) -> tuple[float, float]:
    """Move one tick in 200. Returns the % of them that are flagged, and the % of the others."""
    rng, (pairs, ticks) = np.random.default_rng(seed), pack(frame)
    rows = np.arange(WARM_UP, len(ticks) - 100, 200)
    rows += rng.integers(100, size=len(rows))
    errors = rng.choice([-1, 1], len(rows)) * scatters * scatter(frame)
    ticks["values"][rows] *= np.exp(errors)[:, None]
    flags = Detector(BasketSettings(pairs)).process(ticks).mispriced
    return 100 * flags[rows].mean(), 100 * np.delete(flags, rows)[WARM_UP:].mean()


def error_ratios(frame: pl.DataFrame, dynamics: str, **chosen: Any) -> tuple[float, float]:
    """Mean squared and median absolute one-step error, over those of "no change".

    Every forecast is made before its second, by a model fitted on earlier ticks.
    """
    pairs, ticks = pack(frame)
    findings = Detector(BasketSettings(pairs, dynamics=dynamics, **chosen)).process(ticks)
    rates = frame.select("instrument", rate=log_middles(ticks))
    naive = rates.select(pl.col("rate").diff().over("instrument")).to_series().to_numpy()[WARM_UP:]
    errors = (rates["rate"].to_numpy() - np.log(findings.forecast))[WARM_UP:]
    squared = np.mean(errors**2) / np.mean(naive**2)
    return float(squared), float(np.median(np.abs(errors)) / np.median(np.abs(naive)))


def foreseeable(frame: pl.DataFrame, lags: int = 5) -> tuple[float, list[float]]:
    """How much there is to foresee, with no filter: an MSE ratio, and each pair's autocorrelation.

    The ratio is that of a regression, fitted with hindsight, of each tick's change on the changes
    of the seconds before it and on the triangle's gap.
    """
    pairs, ticks = pack(frame)
    rates, seconds = log_middles(ticks), ticks["time"] // 10**9 - ticks["time"][0] // 10**9
    grid = np.full((seconds[-1] + 1, len(pairs)), np.nan)
    grid[seconds, ticks["slot"]] = rates
    latest = pl.DataFrame(grid, nan_to_null=True).fill_null(strategy="forward")
    grid = latest.fill_null(strategy="backward").to_numpy()
    steps, gap = np.diff(grid, axis=0, prepend=grid[:1]), pl.Series(grid @ Basket(pairs).cycles[0])
    gap -= gap.ewm_mean(span=600)
    past = np.column_stack([np.roll(gap, 1), *(np.roll(steps, k + 1, 0) for k in range(lags))])
    left, whole, correlations = 0.0, 0.0, []
    for slot in range(len(pairs)):
        own = ticks["slot"] == slot
        changes = np.diff(rates[own])
        left += np.linalg.lstsq(past[seconds[own][1:]], changes)[1][0]
        whole += changes @ changes
        correlations.append(float(np.corrcoef(changes[1:], changes[:-1])[0, 1]))
    return left / whole, correlations


def sparse_cross(frame: pl.DataFrame, seed: int, settings: dict[str, Any]) -> tuple[float, float]:
    """Thin the cross rate to a tick a minute, and move one in 25 by 10 to 100 times the scatter.

    Returns the % of those that the Olsen filter accepts in real time, and the % of the others
    that it rejects. `settings` are the cross rate's; "legs" among them stands for the other pairs.
    """
    rng, usual = np.random.default_rng(seed), scatter(frame)
    basket = Basket(frame["instrument"].unique(maintain_order=True).to_list())
    cross = basket.pairs[basket.crosses[0]]
    minute = (pl.col("time") + pl.duration(seconds=int(rng.integers(60)))).dt.truncate("1m")
    is_kept = (pl.col("instrument") != cross) | minute.is_first_distinct().over("instrument")
    pairs, ticks = pack(frame.filter(is_kept))
    rows = np.flatnonzero(ticks["slot"] == pairs.index(cross))[60:]
    is_wrong = np.arange(len(rows)) % 25 == rng.integers(25)
    errors = rng.choice([-1, 1], len(rows)) * usual * 10 ** rng.uniform(1, 2, len(rows))
    ticks["values"][rows] *= np.exp(errors * is_wrong)[:, None]

    if settings.get("sources") == "legs":
        settings = settings | {"sources": [pair for pair in pairs if pair != cross]}
    bank = FilterBank(parse_settings({"instruments": {cross: settings}}))
    for pair in pairs:
        bank.slot(pair)
    verdicts = bank.process(ticks)[0][rows]
    passed = verdicts["accepted"] & (verdicts["correction"] == 0)
    return 100 * passed[is_wrong].mean(), 100 * (1 - passed[~is_wrong].mean())
