"""The one parser of prices, for files and for Kafka."""

import decimal
from collections.abc import Sequence
from typing import Literal

import numpy as np
import numpy.typing as npt
import polars as pl

from pipeline.ticks.times import value_text

Prices = npt.NDArray[np.float64]
DecimalMark = Literal[".", ","]

_AMBIGUOUS = r"^-?[1-9]\d{0,2},\d{3}$"  # 1,234 is a thousand times more in one country


def parse_prices(
    values: Sequence[object] | pl.Series, decimal_mark: DecimalMark | None = None
) -> Prices:
    """Read numbers, and numbers written as text. Whatever is neither becomes NaN.

    >>> parse_prices([1.25, 2, " 1e2", "$1,234.50", "1,234", "n/a", None, True]).tolist()
    [1.25, 2.0, 100.0, 1234.5, nan, nan, nan, nan]
    """
    if isinstance(values, pl.Series):
        return read_prices(values, decimal_mark).fill_null(np.nan).to_numpy()
    if set(map(type, values)) <= {float, type(None)}:
        return np.array(values, np.float64)
    return parse_prices(prices_as_text(values, decimal_mark), decimal_mark)


def read_prices(column: pl.Series, decimal_mark: str | None) -> pl.Series:
    """Prices as people write them, with thousands marks and currency signs; null for the rest.

    Without a `decimal_mark` it is the point, and a value that could have either is no number.
    """
    if column.dtype != pl.String:
        return as_prices(column)
    if decimal_mark != ",":
        prices = as_prices(column)
        if prices.null_count() == column.null_count():
            return prices
    text, thousands = without_ornament(column), "." if decimal_mark == "," else ","
    is_grouped = text.str.contains(rf"^-?[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+(?:\D\d+)?$")
    if decimal_mark is None:
        is_grouped &= ~text.str.contains(_AMBIGUOUS)
    text = text.str.replace_all(f"[{thousands}' ]", "").zip_with(is_grouped.fill_null(False), text)
    return as_prices(text.str.replace(decimal_mark or ".", ".", literal=True))


def without_ornament(text: pl.Series) -> pl.Series:
    """Text without currency signs, and with plain digits, minus signs and apostrophes."""
    if text.str.contains(r"[^0-9.,-]").any():
        text = text.str.normalize("NFKC").str.replace_many(["−", "’"], ["-", "'"])
        return text.str.strip_chars(" \t$€£¥")
    return text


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


def prices_as_text(values: Sequence[object], decimal_mark: str | None) -> pl.Series:
    """A message's values as a column of text, in which numbers have this decimal mark."""
    texts = [
        value if type(value) is str and value.isascii() else value_text(value) for value in values
    ]
    if decimal_mark == ",":
        for row, value in enumerate(values):
            if isinstance(value, float | np.number | decimal.Decimal):
                texts[row] = str(value).replace(".", ",")
    return pl.Series(texts, dtype=pl.String)
