"""Which decimal mark a table's prices use."""

import polars as pl

from pipeline.errors import InputError
from pipeline.ticks.prices import without_ornament

ABSENT = ("", "-", "na", "n/a", "#n/a", "nan", "null", "none")
"""Ways to say that there is no value, which is not a fault of the row."""

_EITHER = r"^-?[1-9]\d{0,2}[.,]\d{3}$"


def guess_decimal_mark(where: str, columns: list[pl.Series], separator: str | None) -> str:
    """The mark that most of these prices use."""
    texts = [column for column in columns if column.dtype == pl.String]
    if not texts or not pl.concat(texts).str.contains(",", literal=True).any():
        return "."
    cells = without_ornament(pl.concat(texts).drop_nulls())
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
