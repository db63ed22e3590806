"""Tables with one price to a row, and a column that says if it is a bid, an ask or a trade."""

import re

import polars as pl

from pipeline.layout.names import named, simplify
from pipeline.layout.table import decoded

_COLUMNS = "side|(?:tick|quote|event|update|entry|record|msg|message)?type|event|kind|field"
_OF_TRADES = "tid|.*trade(?:d|id|price|size|qty|volume)"
_FIX_COLUMN = "mdentrytype"
_FIX_CODES = {"0": "bid", "1": "ask", "2": "price"}
_EXTRAS = "(?:quote|best|national|nbbo|nb|price|px)*"
_WORDS = {
    field: re.compile(f"{_EXTRAS}(?:{words}){_EXTRAS}")
    for field, words in {"bid": "bid", "ask": "ask|offer", "price": "trade|last"}.items()
}


def find_side_column(sample: pl.DataFrame) -> str | None:
    """The column in which most rows name a side or a trade, and some a side."""
    for name in (name for name in sample.columns if named([name], f"{_COLUMNS}|{_FIX_COLUMN}")):
        fields = _fields(sample[name])
        if named(sample.columns, _OF_TRADES) and not (fields == "price").any():
            continue  # in a list of trades, a side is that of the order that was filled
        if fields.is_in(["bid", "ask"]).any() and fields.count() > len(fields) / 2:
            return name
    return None


def split_sides(prices: pl.Series, sides: pl.Series) -> dict[str, pl.Series]:
    """The prices as `bid`, `ask` and `price`. A row of any other kind counts as a trade."""
    fields = _fields(sides).fill_null("price")
    return {field: prices.set(fields != field, None) for field in _WORDS}


def _fields(column: pl.Series) -> pl.Series:
    cells = decoded(column)
    codes = _FIX_CODES if simplify(column.name) == _FIX_COLUMN else {}
    fields = {
        cell: codes.get(cell.strip())
        or next((field for field, word in _WORDS.items() if word.fullmatch(simplify(cell))), None)
        for cell in cells.drop_nulls().unique()
    }
    return cells.replace_strict(fields, default=None, return_dtype=pl.String)
