"""Feeds that send the sides of a quote apart: one price to a row, or only the side that changed."""

import functools
import re
from collections.abc import Collection

import numpy as np
import polars as pl

from pipeline.layout.cells import Column, text_of
from pipeline.layout.names import named, simplify
from pipeline.ticks.prices import Prices

_COLUMNS = "side|(?:tick|quote|event|update|entry|record|msg|message)?type|event|kind|field"
_OF_TRADES = "tid|.*trade(?:d|id|price|size|qty|volume)"
_FIX_COLUMN = "mdentrytype"
_FIX_CODES = {"0": "bid", "1": "ask", "2": "price"}
_EXTRAS = "(?:quote|best|national|nbbo|nb|price|px)*"
_WORDS = {"bid": "bid", "ask": "ask|offer", "price": "trade|last"}
_LONGEST_WORD = 40


def side_columns(names: Collection[str]) -> tuple[str, ...]:
    """The columns that may say whether a row's price is a bid, an ask or a trade."""
    return tuple(name for name in names if named([name], f"{_COLUMNS}|{_FIX_COLUMN}"))


def lists_trades(names: Collection[str]) -> bool:
    """Whether the names are those of trades, in which a side is that of the filled order."""
    return bool(named(names, _OF_TRADES))


def may_be_of_trade(column: str, names: Collection[str]) -> bool:
    """Whether a lone message's side may be a trade's. In a table, the other rows would tell."""
    has_size_or_id = named(names, "size|qty|quantity|amount|volume|sz|id")
    return lists_trades(names) or bool(simplify(column) == "side" and has_size_or_id)


@functools.lru_cache(1024)
def field_named_by(word: str, column: str) -> str | None:
    """The field, `bid`, `ask` or `price`, that a cell of a side column names."""
    if simplify(column) == _FIX_COLUMN and word in _FIX_CODES:
        return _FIX_CODES[word]
    for field, words in _WORDS.items():
        pattern = f"{_EXTRAS}(?:{words}){_EXTRAS}"
        if len(word) <= _LONGEST_WORD and re.fullmatch(pattern, simplify(word)):
            return field
    return None


def fields_named_by(sides: Column, column: str) -> pl.Series:
    """The field that each cell names, or null."""
    words = text_of(sides)
    fields = {word: field_named_by(word, column) for word in words.drop_nulls().unique()}
    return words.replace_strict(fields, default=None, return_dtype=pl.String)


def split_sides(prices: Prices, sides: Column, column: str) -> dict[str, Prices]:
    """The prices as `bid`, `ask` and `price`. A row of any other kind counts as a trade."""
    fields = fields_named_by(sides, column).fill_null("price")
    return {field: np.where((fields == field).to_numpy(), prices, np.nan) for field in _WORDS}


class LastQuotes:
    """Each instrument's latest bid and ask, for a feed that leaves out an unchanged side."""

    def __init__(self) -> None:
        self._sides: tuple[dict[str, float], ...] = ({}, {})

    def complete(self, instruments: pl.Series, bid: Prices, ask: Prices) -> list[Prices]:
        """The bids and the asks with their gaps filled. A row that has neither stays a trade."""
        if instruments.is_empty():
            return [bid, ask]
        is_trade = np.isnan(bid) & np.isnan(ask)
        completed = []
        for latest, prices in zip(self._sides, (bid, ask), strict=True):
            known = {name: latest.get(name) for name in instruments.unique()}
            before = instruments.replace_strict(known, default=None, return_dtype=pl.Float64)
            rows = pl.DataFrame({"name": instruments, "side": prices}, nan_to_null=True)
            rows = rows.with_columns(pl.col("side").forward_fill().over("name").fill_null(before))
            latest.update(rows.drop_nulls().unique("name", keep="last").rows())
            completed.append(np.where(is_trade, np.nan, rows["side"].to_numpy()))
        return completed

    def save(self, instrument: str) -> list[float | None]:
        return [latest.get(instrument) for latest in self._sides]

    def load(self, instrument: str, sides: Collection[float | None]) -> None:
        for latest, price in zip(self._sides, sides, strict=False):
            if price is not None:
                latest[instrument] = price
