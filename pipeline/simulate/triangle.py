"""Three currency pairs that obey the triangle identity, but for noise and spreads."""

import numpy as np
import polars as pl

from pipeline.simulate.market import START

PAIRS = ("EURUSD", "USDJPY", "EURJPY")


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
            "instrument": pl.Series(PAIRS).gather(pair),
            "bid": np.exp(middle - 0.75e-4),
            "ask": np.exp(middle + 0.75e-4),
            "true": np.exp(true[second, pair]),
        }
    ).sort("time", maintain_order=True)
