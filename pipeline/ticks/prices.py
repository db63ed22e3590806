"""The one parser of prices, for files and for Kafka."""

import decimal
from collections.abc import Sequence

import numpy as np
import numpy.typing as npt
import polars as pl

Prices = npt.NDArray[np.float64]


def parse_prices(values: Sequence[object] | pl.Series) -> Prices:
    """Read numbers, and numbers written as text. Whatever is neither becomes NaN.

    >>> parse_prices([1.25, 2, " 1e2", "n/a", None, True]).tolist()
    [1.25, 2.0, 100.0, nan, nan, nan]
    """
    if not isinstance(values, pl.Series):
        if set(map(type, values)) <= {float, type(None)}:
            return np.array(values, np.float64)
        values = pl.Series([_as_text(value) for value in values], dtype=pl.String)
    return as_prices(values).fill_null(np.nan).to_numpy()


def as_prices(column: pl.Series) -> pl.Series:
    """A Polars column of any type as 64-bit floats, null where it holds no number."""
    if column.dtype == pl.Float64 or column.dtype.is_integer():
        return column.cast(pl.Float64)
    if column.dtype.is_nested() or column.dtype in (pl.Binary, pl.Object):
        return pl.repeat(None, len(column), dtype=pl.Float64, eager=True).alias(column.name)
    # By way of text, a decimal or a 32-bit float becomes the number that its writer saw.
    text = column.cast(pl.String)
    prices = text.cast(pl.Float64, strict=False)
    if prices.null_count() > text.null_count():
        prices = text.str.strip_chars().cast(pl.Float64, strict=False)
    return prices


def _as_text(value: object) -> str | None:
    if isinstance(value, str):
        return value if value.isascii() else value.strip().encode("ascii", "replace").decode()
    if isinstance(value, float | np.number | decimal.Decimal):
        return str(value)
    return str(value) if isinstance(value, int) and value.bit_length() < 1024 else None
