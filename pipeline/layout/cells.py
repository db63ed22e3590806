"""A column's cells, whether a table holds them or a batch of messages."""

from collections.abc import Callable, Sequence
from typing import Any

import polars as pl

from pipeline.layout.table import decoded
from pipeline.ticks.times import value_text

Column = pl.Series | Sequence[Any]
"""The values of messages stay in lists, since a Series would cost more than reading a few."""

Cells = Callable[[str], Column]
"""Gives the column that has a name."""

ABSENT = ("", "-", ".", "na", "n/a", "#n/a", "nan", "null", "none")
"""Ways to say that there is no value, which is not a fault of the row."""


def text_of(column: Column) -> pl.Series:
    """A column of any type as text without padding.

    >>> text_of([" a ", 7, None, b"b"]).to_list()
    ['a', '7', None, 'b']
    """
    if not isinstance(column, pl.Series):
        column = pl.Series([value_text(value) for value in column], dtype=pl.String)
    return decoded(column).str.strip_chars()


def numbers_of(column: Column) -> pl.Series:
    """Plain numbers with either decimal mark, and null for anything else."""
    return text_of(column).str.replace(",", ".", literal=True).cast(pl.Float64, strict=False)


def where(condition: pl.Series, chosen: pl.Series, other: pl.Series) -> pl.Series:
    """`chosen` in the rows where the condition is true, and `other` where it is false or null."""
    return chosen.zip_with(condition.fill_null(False), other)


def without(column: pl.Series, condition: pl.Series) -> pl.Series:
    """A column that is null in the rows where the condition is true."""
    return column.set(condition.fill_null(False), None)


def mostly(condition: pl.Series) -> bool:
    """Whether a condition is true in over half of the rows."""
    return condition.sum() > len(condition) / 2
