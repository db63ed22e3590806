"""How a table writes its prices, and whether a column names their sides, as its rows show it."""

from collections.abc import Sequence
from dataclasses import replace

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import mostly, numbers_of, text_of
from pipeline.layout.columns import VALUES
from pipeline.layout.layout import Layout
from pipeline.layout.names import named
from pipeline.layout.notation import MAX_DECIMALS, TICKS, Notation, are_fixed_point, are_whole
from pipeline.layout.sides import fields_named_by, lists_trades
from pipeline.ticks.prices import without_ornament

_EITHER = r"^-?[1-9]\d{0,2}[.,]\d{3}$"
_EXPONENTS = {
    "(?:price|px)?expo(?:nent)?": (-MAX_DECIMALS, 0),
    "(?:price|px)(?:scale|decimals)": (0, 9),  # 10 or 100 would be a factor
}
_LEAST_SHARE_OF_REMOVALS = 0.05


def settle_notation(layout: Layout, sample: pl.DataFrame, separator: str | None) -> Notation:
    """The layout's notation with nothing left open. What stays ambiguous is an error."""
    notation = layout.notation
    columns = [sample[layout.columns[field]] for field in VALUES if field in layout.columns]
    texts = [text_of(column) for column in columns if not column.dtype.is_numeric()]
    cells = pl.concat([pl.Series(dtype=pl.String), *texts]).drop_nulls()
    if notation.decimal_mark is None:
        plain = cells.filter(~cells.str.starts_with("["))
        mark = _decimal_mark(plain, separator)
        notation = replace(notation, decimal_mark=mark, denominator=_denominator(plain))
    if not notation.divides_only_whole:
        return notation
    notation = replace(notation, divides_only_whole=False)
    if notation.divisor != 1:
        return notation if are_fixed_point(columns) else replace(notation, divisor=1.0)
    return replace(notation, exponent=_exponent_column(sample)) if are_whole(columns) else notation


def find_side_column(layout: Layout, sample: pl.DataFrame, sizes: Sequence[str]) -> str | None:
    """The column in which most rows name a side or a trade, and some a side."""
    for name in layout.possible_sides:
        fields = fields_named_by(sample[name], name)
        if lists_trades(sample.columns) and not (fields == "price").any():
            continue
        is_quote = fields.is_in(["bid", "ask"]).fill_null(False)
        if is_quote.any() and mostly(fields.is_not_null()):
            if sizes:
                _refuse_book_changes(sample.filter(is_quote), layout.columns["price"], sizes[0])
            return name
    return None


def _refuse_book_changes(quotes: pl.DataFrame, price: str, size: str) -> None:
    """A best quote has a size. A price with a size of 0 removes a level from a book."""
    sizes = numbers_of(quotes[size])
    removals = ((sizes == 0) & (numbers_of(quotes[price]) != 0)).sum()
    if removals > _LEAST_SHARE_OF_REMOVALS * quotes.height and mostly(sizes > 0):
        raise InputError(
            f"its rows seem to be changes at any depth of a book, since {size} is often 0. Give "
            "the best bids and asks, or --column size= if that is what they are"
        )


def _decimal_mark(cells: pl.Series, separator: str | None) -> str:
    """The mark that most of these prices use."""
    if not cells.str.contains(",", literal=True).any():
        return "."
    cells = without_ornament(cells)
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
        f"the comma in {doubtful[0]!r} may mark decimals or thousands; "
        "give --decimal-mark , or --decimal-mark ."
    )


def _denominator(cells: pl.Series) -> int:
    """8, 32 or 64 if most prices count in such ticks, and otherwise 0."""
    marked = cells.filter(cells.str.contains(r"\d['’:^-]\d") & ~cells.str.contains("/"))
    ticks = marked.str.extract(TICKS, 3).drop_nulls()
    if len(ticks) <= max(len(cells) / 2, 0.99 * len(marked)):
        return 0
    if (ticks.cast(pl.Int64) >= 32).sum() <= len(ticks) / 100:
        return 8 if (ticks.str.len_chars() == 1).all() else 32
    could_be_thousands = marked.str.contains(r"['’]\d{3}$").any()
    return 0 if could_be_thousands or (ticks.cast(pl.Int64) >= 64).any() else 64


def _exponent_column(sample: pl.DataFrame) -> str | None:
    """The column with a fixed-point price's power of ten, or with its number of decimals."""
    for pattern, bounds in _EXPONENTS.items():
        name = named(sample.columns, pattern)
        if name:
            values = numbers_of(sample[name])
            if (values.abs() > 0).any() and values.is_between(*bounds).all():
                return name
    return None
