"""Prices as people write them: decimal commas, thousands marks, currency signs."""

import polars as pl

from pipeline.errors import InputError
from pipeline.ticks.prices import as_prices

ABSENT = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
"""Ways to say that there is no value, which is not a fault of the row."""

_EITHER = r"^-?[1-9]\d{0,2}[.,]\d{3}$"


def guess_decimal_mark(where: str, columns: list[pl.Series], separator: str | None) -> str:
    """The mark that most of these prices use."""
    texts = [column for column in columns if column.dtype == pl.String]
    if not texts or not pl.concat(texts).str.contains(",", literal=True).any():
        return "."
    cells = _plain(pl.concat(texts).drop_nulls())
    clear = cells.filter(~cells.str.contains(_EITHER))
    commas = clear.str.contains(r"^[^,]*\d,\d+(?:[eE].*)?$").sum()
    points = clear.str.contains(r"^[^.]*\d\.\d+(?:[eE].*)?$|,\d{3},").sum()
    if commas != points:
        return "," if commas > points else "."
    doubtful = cells.filter(cells.str.contains(_EITHER) & cells.str.contains(","))
    if len(doubtful) <= cells.str.contains(".", literal=True).sum():
        return "."
    if separator == ";":  # which spreadsheets use just where the comma is the decimal mark
        return ","
    raise InputError(
        f"{where}: the comma in {doubtful[0]!r} may mark decimals or thousands; "
        "give --decimal-mark , or --decimal-mark ."
    )


def read_prices(column: pl.Series, decimal_mark: str) -> pl.Series:
    """A column as floats, null where it holds no number."""
    if column.dtype != pl.String:
        return as_prices(column)
    if decimal_mark == ".":
        prices = as_prices(column)
        if prices.null_count() == column.null_count():
            return prices
    text, thousands = _plain(column), "." if decimal_mark == "," else ","
    is_grouped = text.str.contains(rf"^-?[1-9]\d{{0,2}}(?:[{thousands}' ]\d{{3}})+(?:\D\d+)?$")
    text = text.str.replace_all(f"[{thousands}' ]", "").zip_with(is_grouped.fill_null(False), text)
    return as_prices(text.str.replace(decimal_mark, ".", literal=True))


def _plain(text: pl.Series) -> pl.Series:
    if text.str.contains(r"[^0-9.,-]").any():
        text = text.str.normalize("NFKC").str.replace_many(["−", "’"], ["-", "'"])
        return text.str.strip_chars(" \t$€£¥")
    return text
