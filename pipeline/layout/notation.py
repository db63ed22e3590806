"""Reading prices that are not plain decimals: fixed point, fractions, and the levels of a book."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.layout.cells import Cells, Column, numbers_of, text_of, where, without
from pipeline.layout.table import as_text, decoded
from pipeline.ticks.prices import Prices, as_prices, prices_as_text, read_prices
from pipeline.ticks.times import Mask

TICKS = r"^(-?)(\d+)['’:^-](\d\d?)([0-35-8+¼½¾]?)$"  # 110'015, 110-01+ or 450'2
MAX_DECIMALS = 18

_FRACTION = r"^(-?)(?:(\d+)[ +-])?(\d+)/(\d+)$"  # 110 3/32
_EIGHTHS = {"": 0, "0": 0, "1": 1, "2": 2, "3": 3, "5": 4, "6": 5, "7": 6, "8": 7}
_EIGHTHS |= {"+": 4, "¼": 2, "½": 4, "¾": 6}
"""The sign after the 32nds, in eighths of one. A digit is the first decimal of that fraction."""

_NUMBER = r"""["']?(-?[\d.]+(?:[eE][-+]?\d+)?)"""
_LARGEST_INTEGER = 2.0**63  # which stands for "no price" in fixed point
_SURELY_FIXED_POINT = 1e6  # where that may be in use; pandas and spreadsheets add ".0" to it


@dataclass(frozen=True)
class Notation:
    """How a feed writes its prices. None leaves a choice to each value."""

    decimal_mark: str | None = None
    divisor: float = 1.0
    divides_only_whole: bool = False
    """Whether a price that is written with decimals has been divided already."""

    denominator: int | None = None
    """Of the ticks after an apostrophe or a dash: 8, 32 or 64. It is 0 if there are none."""

    exponent: str | None = None
    """The column that says how many decimals each row's whole numbers have."""

    placeholders: tuple[float, ...] = ()

    def read(self, cells: Cells, name: str, field: str) -> Prices:
        """The prices in a column, with NaN where it holds none.

        >>> Notation().read({"px": ["1,234.5", "110'16", "3/4", [[7, 1], [6, 1]]]}.get, "px", "bid")
        array([1.2345e+03, 1.1050e+02, 7.5000e-01, 7.0000e+00])
        """
        column = cells(name)
        if isinstance(column, pl.Series) or not set(map(type, column)) <= {float, type(None)}:
            column = self._as_series(column, field)
            prices = self._numbers(column).fill_null(np.nan).to_numpy()
        else:
            prices = np.array(column, np.float64)
        if self.placeholders:
            prices = np.where(np.isin(prices, self.placeholders), np.nan, prices)
        if self.divisor != 1:
            divided = np.where(np.abs(prices) < _LARGEST_INTEGER, prices / self.divisor, np.nan)
            if self.divides_only_whole:
                keeps = _has_decimals(column) & ~_is_large_and_whole(prices)
                divided = np.where(keeps, prices, divided)
            prices = divided
        if self.exponent:
            decimals = numbers_of(cells(self.exponent)).abs().clip(0, MAX_DECIMALS)
            prices = prices / 10 ** decimals.to_numpy()
        return prices

    def remarks(self) -> Iterator[str]:
        """What was assumed, in a few words each."""
        if self.decimal_mark == ",":
            yield "decimal commas"
        if self.divisor != 1:
            yield f"prices in units of {1 / self.divisor:g}"
        if self.exponent:
            yield f"prices scaled by {self.exponent!r}"
        if self.denominator:
            name = {8: "eighths", 32: "32nds", 64: "64ths"}[self.denominator]
            yield f"prices in {name} (else give --decimal-mark)"

    def _as_series(self, column: Column, field: str) -> pl.Series:
        """Numbers or text, with the best level in place of a book's list."""
        if not isinstance(column, pl.Series):
            column = prices_as_text(column, self.decimal_mark)
        elif not column.dtype.is_numeric():
            column = decoded(column)
        if column.dtype == pl.String and column.str.starts_with("[").any():
            best = best_level(column, field).str.replace(
                ".", self.decimal_mark or ".", literal=True
            )
            return best.fill_null(column)
        return column

    def _numbers(self, column: pl.Series) -> pl.Series:
        if self.decimal_mark != "," or column.dtype != pl.String:
            prices = as_prices(column)
            if prices.null_count() == column.null_count():
                return prices
        prices, text = read_prices(column, self.decimal_mark), text_of(column)
        if text.str.contains("/", literal=True).any():
            sign, whole, above, below = _parts(text, _FRACTION)
            share = numbers_of(above) / numbers_of(below)
            prices = prices.fill_null(sign * (numbers_of(whole).fill_null(0) + share))
        if self.denominator:
            plain = without(prices, text.str.contains("['’]"))
            return _in_ticks(text, self.denominator).fill_null(plain)
        if self.denominator is None and text.str.contains(r"\d['’-]\d").any():
            is_eighths = text.str.contains(r"['’]\d$")
            is_32nds = text.str.contains(r"\d['’-]\d\d")
            ticks = where(is_eighths, _in_ticks(text, 8), without(_in_ticks(text, 32), ~is_32nds))
            return ticks.fill_null(prices)
        return prices


def best_level(books: pl.Series, field: str) -> pl.Series:
    """The best price in each list of levels, whichever way the list runs; null for other text.

    >>> best_level(pl.Series(['[["5", 1], ["6", 2]]', '[{"px": 6}, {"px": 7}]']), "bid").to_list()
    ['6', '7']
    """
    key = rf"""["'](?:price|px|p|{field}_px|{field}_price)["']\s*:\s*"""
    first = books.str.extract(rf"^\[\s*(?:\[\s*|\{{[^{{}}]*?{key})?{_NUMBER}")
    last = books.str.extract(rf"^\[.*(?:\[\s*|{key}){_NUMBER}")
    near, far = numbers_of(first), numbers_of(last)
    is_better = {"bid": far > near, "ask": far < near}.get(field, far.clear(len(far)) > 0)
    is_empty = (far == 0) | (far.abs() >= _LARGEST_INTEGER)
    return where(is_better & ~is_empty, last, first)


def are_whole(columns: Sequence[pl.Series]) -> bool:
    """Whether all these prices are written as integers."""
    return not any(_has_decimals(column).any() for column in columns)


def are_fixed_point(columns: Sequence[pl.Series]) -> bool:
    """Whether these prices are integers, be they written as floats.

    >>> [are_fixed_point([pl.Series(each)]) for each in ([4, 0], [4.0, 0.0], [4e11, 0.0, None])]
    [True, False, True]
    """
    if are_whole(columns):
        return True
    prices = pl.concat(map(numbers_of, columns)).to_numpy()
    prices = prices[np.isfinite(prices)]
    return bool((prices == np.floor(prices)).all() and _is_large_and_whole(prices).any())


def divisor_in_name(name: str) -> float:
    """The divisor that a column's name states.

    >>> [divisor_in_name(name) for name in ("price_e8", "px_x10000", "priceNanos", "price")]
    [100000000.0, 10000.0, 1000000000.0, 1.0]
    """
    if factor := re.search(r"(?i)x(10{1,12})$", name):
        return float(factor[1])
    found = re.search(r"(?i)(?:[_ x]1?e|(?<=[a-z])(?-i:E))(\d{1,2})$|(nanos|micros)$", name)
    if not found:
        return 1.0
    return 10.0 ** int(found[1] or {"nanos": 9, "micros": 6}[found[2].lower()])


def _has_decimals(column: Column) -> Mask:
    texts = as_text(column) if isinstance(column, pl.Series) else text_of(column)
    return texts.str.contains(r"[.,]\d|\de-").fill_null(False).to_numpy()


def _is_large_and_whole(prices: Prices) -> Mask:
    return (np.abs(prices) >= _SURELY_FIXED_POINT) & (prices == np.floor(prices))


def _parts(text: pl.Series, pattern: str) -> tuple[pl.Series, ...]:
    """A pattern's groups, with 1 or -1 for the first, which is the sign."""
    sign, *others = text.str.extract_groups(pattern).struct.unnest()
    return 1 - 2 * (sign == "-").cast(pl.Float64), *others


def _in_ticks(text: pl.Series, denominator: int) -> pl.Series:
    sign, whole, ticks, rest = _parts(text, TICKS)
    eighths = rest.replace_strict(_EIGHTHS, default=None, return_dtype=pl.Float64)
    share = (numbers_of(ticks) + eighths / 8) / denominator
    return sign * (numbers_of(whole) + without(share, share >= 1))
