"""The paper's Tables 1 and 2, from judged bars."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from pipeline.bars.model import Method
from pipeline.compiled import Array

METHODS: tuple[Method, ...] = ("raw", "realised", "garch")


def tested(table: pl.DataFrame, without_outliers: bool = False) -> Array:
    """The standardised returns, on which the MAD test ran."""
    rows = table.filter(~pl.col("outlier")) if without_outliers else table
    return rows["standardised"].drop_nulls().to_numpy()


def moments(values: Array) -> dict[str, float]:
    """The first four moments, and the Jarque-Bera statistic.

    A normal distribution has a kurtosis of 3, and Jarque-Bera below 5.99 in 95% of samples.
    """
    scaled = (values - values.mean()) / (values.std() or np.nan)
    skewness, kurtosis = float(np.mean(scaled**3)), float(np.mean(scaled**4))
    return {
        "mean": float(values.mean()),
        "deviation": float(values.std(ddof=1)),
        "skewness": skewness,
        "kurtosis": kurtosis,
        "Jarque-Bera": len(values) / 6 * (skewness**2 + (kurtosis - 3) ** 2 / 4),
    }


def distributions(tables: Mapping[Method, pl.DataFrame]) -> pl.DataFrame:
    """Table 1, before and after the outliers are discarded."""
    return pl.DataFrame(
        {"returns": method, "bars": bars, **moments(tested(table, bars == "retained"))}
        for bars in ("all", "retained")
        for method, table in tables.items()
    )


def discards(tables: Mapping[Method, pl.DataFrame]) -> pl.DataFrame:
    """Table 2: how many returns each method discards."""
    sizes = ((m, len(tested(t)), len(tested(t, without_outliers=True))) for m, t in tables.items())
    return pl.DataFrame(
        {
            "returns": method,
            "sample": sample,
            "retained": retained,
            "discarded": sample - retained,
            "% discarded": round(100 * (1 - retained / sample), 2),
            "% retained": round(100 * retained / sample, 2),
        }
        for method, sample, retained in sizes
    )


def autocorrelations(values: Array, lags: int) -> Array:
    """The autocorrelations at lags 1 to `lags`."""
    spectrum = np.fft.rfft(values - values.mean(), 2 * len(values))
    covariances = np.fft.irfft(np.abs(spectrum) ** 2)
    return covariances[1 : lags + 1] / (covariances[0] or np.nan)
