"""Prices that are not plain decimals: fixed point, fractions, and the levels of a book."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

import polars as pl

from pipeline.layout.names import named
from pipeline.layout.table import as_text, decoded
from pipeline.ticks.prices import read_prices

_TICKS = r"^(-?)(\d+)['’:^-](\d\d?)([0-35-8+¼½¾]?)$"  # 110'015, 110-01+ or 450'2
_FRACTION = r"^(-?)(?:(\d+)[ +-])?(\d+)/(\d+)$"  # 110 3/32
_EIGHTHS = {"": 0, "0": 0, "1": 1, "2": 2, "3": 3, "5": 4, "6": 5, "7": 6, "8": 7}
_EIGHTHS |= {"+": 4, "¼": 2, "½": 4, "¾": 6}
"""The sign after the 32nds, in eighths of one. A digit is the first decimal of that fraction."""

_MAX_DECIMALS = 18
_EXPONENTS = {
    "(?:price|px)?expo(?:nent)?": (-_MAX_DECIMALS, 0),
    "(?:price|px)(?:scale|decimals)": (0, 9),  # 10 or 100 would be a factor
}

_TOP_LEVEL = r"""^\[\s*(?:\[\s*|\{[^{}]*?"(?:price|px|p)"\s*:\s*)?["']?([-\d.eE+]+)"""
_LAST_LEVEL = r"""^\[.*(?:\[\s*|"(?:price|px|p)"\s*:\s*)["']?([-\d.eE+]+)"""


@dataclass(frozen=True)
class Notation:
    """How a table writes its prices."""

    decimal_mark: str = "."
    divisor: float = 1.0
    denominator: int = 0
    """Of the ticks after an apostrophe or a dash: 8, 32 or 64. It is 0 if there are none."""

    has_fractions: bool = False
    has_levels: bool = False
    best_last: tuple[str, ...] = ()
    """The columns whose lists of levels end with the best."""

    exponent: str | None = None
    """The column that says how many decimals each row's whole numbers have."""

    def read(self, batch: pl.DataFrame, name: str) -> pl.Series:
        """A column as floats, null where it holds no price."""
        column = batch[name]
        column = decoded(column) if column.dtype == pl.Binary else column
        if self.has_levels:
            level = _LAST_LEVEL if name in self.best_last else _TOP_LEVEL
            column = as_text(column).str.extract(level).fill_null(as_text(column))
        prices = read_prices(column, self.decimal_mark)
        if self.denominator or self.has_fractions:
            prices = self._fractional(as_text(column).str.strip_chars(), prices)
        if self.divisor != 1:  # the largest integer stands for "no price"
            prices = prices.set((prices.abs() >= 2.0**63).fill_null(False), None)
            prices = pl.Series(prices.to_numpy() / self.divisor, nan_to_null=True)
        if self.exponent:
            decimals = read_prices(batch[self.exponent], ".").abs().clip(0, _MAX_DECIMALS)
            prices = pl.Series(prices.to_numpy() / 10 ** decimals.to_numpy(), nan_to_null=True)
        return prices

    def remarks(self) -> list[str]:
        """What was assumed, in a few words each."""
        found = ["decimal commas"] * (self.decimal_mark == ",")
        found += [f"prices in units of {1 / self.divisor:g}"] * (self.divisor != 1)
        found += [f"prices scaled by {self.exponent!r}"] * bool(self.exponent)
        name = {8: "eighths", 32: "32nds", 64: "64ths"}.get(self.denominator)
        found += [f"prices in {name} (else give --decimal-mark)"] * bool(name)
        return found + ["the top of the book"] * self.has_levels

    def _fractional(self, text: pl.Series, plain: pl.Series) -> pl.Series:
        def parts(pattern: str) -> tuple[pl.Series, ...]:
            sign, *others = text.str.extract_groups(pattern).struct.unnest()
            return 1 - 2 * (sign == "-").cast(pl.Float64), *others

        def number(digits: pl.Series) -> pl.Series:
            return digits.cast(pl.Float64, strict=False)

        sign, whole, above, below = parts(_FRACTION)
        prices = sign * (number(whole).fill_null(0) + number(above) / number(below))
        if self.denominator:
            sign, whole, ticks, rest = parts(_TICKS)
            eighths = rest.replace_strict(_EIGHTHS, default=None, return_dtype=pl.Float64)
            share = (number(ticks) + eighths / 8) / self.denominator
            share = share.set((share >= 1).fill_null(False), None)
            prices = prices.fill_null(sign * (number(whole) + share))
            plain = plain.set(text.str.contains("['’]").fill_null(False), None)
        return prices.fill_null(plain)


def guess_notation(
    columns: Sequence[pl.Series], decimal_mark: str, is_mark_given: bool, divisor: float | None
) -> Notation:
    """With a given decimal mark, an apostrophe marks thousands, as it does in Switzerland."""
    if divisor is None:
        divisor = _divisor_in(columns[0].name) if are_whole(columns) else 1.0
    texts = [as_text(each) for each in columns if not each.dtype.is_numeric()]
    cells = pl.concat([pl.Series(dtype=pl.String), *texts]).drop_nulls().str.strip_chars()
    marked = cells.filter(cells.str.contains(r"\d['’:^-]\d") & ~cells.str.contains("/"))
    ticks = marked.str.extract(_TICKS, 3).drop_nulls()
    denominator = 0
    if len(ticks) > max(len(cells) / 2, 0.99 * len(marked)) and not is_mark_given:
        is_beyond = ticks.cast(pl.Int64) >= 32
        denominator = 8 if (ticks.str.len_chars() == 1).all() else 32
        if is_beyond.sum() > len(ticks) / 100:
            could_be_thousands = marked.str.contains(r"['’]\d{3}$").any()
            denominator = 0 if could_be_thousands or (ticks.cast(pl.Int64) >= 64).any() else 64
    has_levels = cells.str.starts_with("[").sum() > len(cells) / 2
    return Notation(
        decimal_mark, divisor, denominator, cells.str.contains(_FRACTION).any(), has_levels
    )


def ends_with_best(levels: pl.Series, side: str) -> bool:
    """Whether a book's lists run towards the market: bids upwards, or asks downwards."""
    first, last = (
        as_text(levels).str.extract(level).cast(pl.Float64, strict=False)
        for level in (_TOP_LEVEL, _LAST_LEVEL)
    )
    gain = (last - first).filter(last != 0) * (1 if side == "bid" else -1)
    return (gain > 0).sum() > (gain < 0).sum()


def are_whole(columns: Sequence[pl.Series]) -> bool:
    """Whether all these prices are written as integers."""
    return not any(as_text(column).str.contains("[.,]").any() for column in columns)


def find_exponent(sample: pl.DataFrame) -> str | None:
    """The column with a fixed-point price's power of ten, or with its number of decimals."""
    for pattern, bounds in _EXPONENTS.items():
        if name := named(sample.columns, pattern):
            values = read_prices(sample[name], ".")
            if (values.abs() > 0).any() and values.is_between(*bounds).all():
                return name
    return None


def _divisor_in(name: str) -> float:
    if factor := re.search(r"(?i)x(10{1,12})$", name):
        return float(factor[1])
    found = re.search(r"(?i)(?:[_ x]1?e|(?<=[a-z])(?-i:E))(\d{1,2})$|(nanos|micros)$", name)
    if not found:
        return 1.0
    return 10.0 ** int(found[1] or {"nanos": 9, "micros": 6}[found[2].lower()])
