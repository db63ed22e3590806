"""LOBSTER's pair of files: row by row, one has an event and the other the book after it."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.table import BROKEN, LINE, Table

_BOOK_FILE = re.compile(r"(_\d{4}-\d\d-\d\d_\d+_\d+_)orderbook(_\d+[^/]*)$")
_LEVEL = ("ask", "ask_size", "bid", "bid_size")


def with_order_books(tables: Sequence[Table]) -> list[Table]:
    """The tables, with each of LOBSTER's order books joined to its messages."""
    books = {_messages_of(table.name): table for table in tables if _BOOK_FILE.search(table.name)}
    others = [table for table in tables if not _BOOK_FILE.search(table.name)]
    paths = [os.path.realpath(table.name) for table in others]
    for path in books.keys() - paths:
        raise InputError(f"{books[path].name}: an order book has no times; give {path} too")
    pairs = zip(others, map(books.get, paths), strict=True)
    return [_joined(table, book) if book else table for table, book in pairs]


def _messages_of(book: str) -> str:
    return os.path.realpath(_BOOK_FILE.sub(r"\1message\2", book))


def _joined(messages: Table, book: Table) -> Table:
    def batches() -> Iterator[pl.DataFrame]:
        levels = map(_named, book.batches())
        waiting = next(levels)
        for events in messages.batches():
            while waiting.height < events.height:
                more = next(levels, None)
                if more is None:
                    raise _unlike(messages, book)
                waiting = pl.concat([waiting, more])
            yield events.hstack(waiting[: events.height])
            waiting = waiting[events.height :]
        if waiting.height or any(batch.height for batch in levels):
            raise _unlike(messages, book)

    return replace(messages, batches=batches, remarks=(*messages.remarks, "with its order book"))


def _named(levels: pl.DataFrame) -> pl.DataFrame:
    """The best level under the fields' own names, and the others with their numbers."""
    levels = levels.drop(LINE, BROKEN, strict=False)
    names = [
        _LEVEL[place % 4] if place < 4 else f"level_{place // 4 + 1}_{_LEVEL[place % 4]}"
        for place in range(levels.width)
    ]
    return levels.rename(dict(zip(levels.columns, names, strict=True)))


def _unlike(messages: Table, book: Table) -> InputError:
    return InputError(
        f"{messages.name} and {book.name} differ in their numbers of rows, so one is cut short"
    )
