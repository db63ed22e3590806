"""A file that is one JSON value, copied out with one tick to a line."""

import csv
import json
import re
from pathlib import Path
from typing import Any

from pipeline.errors import InputError

MAX_DOCUMENT_BYTES = 1 << 28
MAX_TABLES = 1000


def may_be_document(start: str) -> bool:
    """Whether text begins like an array, or like one object and not a line of them."""
    if re.match(r"\[\s*[{\[]", start):
        return True
    is_nested = re.match(r'\{\s*"', start) and re.search(r"[\[{]", start[1:])
    return bool(is_nested) and not re.search(r"\}\s*[\r\n]\s*\{", start)


def copy_tables(name: str, text: str, folder: Path) -> list[tuple[str, Path | None]]:
    """The name and the copy of each list of ticks: objects as JSON lines, and arrays as CSV.

    The ticks are the longest list and those like it. Any other list of rows has no copy.
    """
    try:
        tables = _tables(json.loads(text))
    except (ValueError, RecursionError) as error:
        if text.lstrip().startswith("["):
            raise InputError(f"{name}: the JSON array is damaged or cut short: {error}") from None
        return []
    longest = max((rows for _, rows in tables), key=len, default=[])
    ticks = []
    copies: list[tuple[str, Path | None]] = []
    for key, rows in tables:
        if rows is longest or _alike(rows[0], longest[0]):
            ticks.append((key, rows))
        else:
            copies.append((name + key, None))
    if len(ticks) > MAX_TABLES:
        raise InputError(f"{name}: over {MAX_TABLES:,} lists of ticks; give one tick to a line")
    for number, (key, rows) in enumerate(ticks):
        path = folder / str(number)
        with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
            if all(isinstance(row, list) for row in rows):
                csv.writer(file, lineterminator="\n").writerows(rows)
            else:
                file.writelines(json.dumps(row) + "\n" for row in rows)
        copies.append((name if len(ticks) == 1 else name + key, path))
    return copies


def _tables(value: Any, depth: int = 3) -> list[tuple[str, list[Any]]]:
    """The lists of rows in a value, each with the keys that lead to it."""
    if isinstance(value, list):
        return [("", value)] if any(isinstance(row, dict | list) for row in value[:100]) else []
    if not isinstance(value, dict) or not depth:
        return []
    if {"bids", "asks"} <= value.keys():  # one tick, whose lists are the levels of a book
        return []
    rows = _frame_rows(value)
    if rows:
        tables = [("", rows)]
    else:
        tables = [
            (f"/{key.replace('/', '_')}{inner}", rows)
            for key, each in value.items()
            for inner, rows in _tables(each, depth - 1)
        ]
    shared = {name: each for name, each in value.items() if not isinstance(each, dict | list)}
    named = {k: each for k, each in shared.items() if re.match("(?i)symbol|ticker|instrument", k)}
    return [
        (key, [named | row if named and isinstance(row, dict) else row for row in rows])
        for key, rows in tables
    ]


def _alike(row: Any, other: Any) -> bool:
    """Whether a row looks like a tick, given that `other` is one. A trade is like a quote."""
    if isinstance(row, dict) and isinstance(other, dict):
        has_prices = any(re.search("(?i)price|px|bid|ask", name) for name in row)
        return row.keys() == other.keys() or (has_prices and not row.keys().isdisjoint(other))
    return isinstance(row, list) and isinstance(other, list) and len(row) == len(other)


def _frame_rows(value: dict[str, Any]) -> list[Any]:
    """The rows of a table as pandas writes one: split, by its index or by its columns."""
    if isinstance(value.get("columns"), list) and isinstance(value.get("data"), list):
        index = value.get("index")
        if not (isinstance(index, list) and index and _is_time(index[0])):
            return [value["columns"], *value["data"]]
        pairs = zip(index, value["data"], strict=False)
        return [
            ["index", *value["columns"]],
            *([key, *row] for key, row in pairs if isinstance(row, list)),
        ]
    if _is_indexed(value) and all(isinstance(row, dict) for row in value.values()):
        return [{"index": key, **row} if _is_time(key) else row for key, row in value.items()]
    columns: dict[str, list[Any]] = {}
    for name, cells in value.items():
        if isinstance(cells, dict) and _is_indexed(cells):
            if _is_time(next(iter(cells))):
                columns["index"] = list(cells)
            columns[name] = list(cells.values())
        elif isinstance(cells, list):
            columns[name] = cells
    is_flat = not any(
        isinstance(cell, dict | list) for cells in columns.values() for cell in cells[:1]
    )
    if len(columns) > 1 and is_flat and len({len(cells) for cells in columns.values()}) == 1:
        return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]
    return []


def _is_indexed(value: dict[str, Any]) -> bool:
    return bool(value) and all(key.isdecimal() or _is_time(key) for key in value)


def _is_time(key: object) -> bool:
    return bool(re.match(r"\d{10}|\d{4}-\d\d-\d\d[T ]\d", str(key)))
