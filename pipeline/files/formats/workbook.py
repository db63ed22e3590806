"""The sheets of an Excel workbook, each copied out as delimited text."""

import csv
import datetime
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from pipeline.errors import InputError

MAX_UNPACKED_BYTES = 1 << 30
_MAX_COLUMNS = 1000
_ROWS_LOOKED_AT = 300


def is_workbook(members: list[zipfile.ZipInfo]) -> bool:
    """Whether the members of a zip archive are those of an .xlsx file."""
    return any(member.filename == "xl/workbook.xml" for member in members)


def copy_sheets(name: str, stream: IO[bytes], folder: Path) -> Iterator[tuple[str, Path | None]]:
    """The name of each sheet, with its copy if it is visible and holds a table of numbers."""
    import openpyxl  # slow to load, and other files do without it

    if sum(each.file_size for each in zipfile.ZipFile(stream).infolist()) > MAX_UNPACKED_BYTES:
        raise InputError(f"{name}: the workbook unpacks to over 1 GB; save it as CSV")
    try:
        with warnings.catch_warnings(action="ignore"):  # of styles, which are of no concern
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            sheets = [sheet for sheet in book.worksheets if sheet.sheet_state == "visible"]
            for sheet in book.worksheets:
                if sheet not in sheets:
                    yield f"{name}/{sheet.title}", None
            for number, sheet in enumerate(sheets):
                sheet.reset_dimensions()  # writers often state them wrongly
                rows = sheet.iter_rows(values_only=True)
                first = list(itertools.islice(rows, _ROWS_LOOKED_AT))
                if len(sheets) == 1 or sum(map(_is_data, first)) > 1:
                    path = folder / str(number)
                    _write(itertools.chain(first, rows), path)
                    yield name if len(sheets) == 1 else f"{name}/{sheet.title}", path
                elif first:
                    yield f"{name}/{sheet.title}", None
    except (ValueError, LookupError, TypeError, SyntaxError) as error:
        raise InputError(f"{name}: cannot read the workbook ({error}); save it as CSV") from None


def _write(rows: Iterator[tuple[Any, ...]], path: Path) -> None:
    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        writer = csv.writer(file, delimiter="\t", lineterminator="\n")
        for row in rows:
            if any(cell is not None for cell in row[_MAX_COLUMNS:]):
                raise ValueError(f"a row has over {_MAX_COLUMNS:,} cells")
            writer.writerow(map(_text, row[:_MAX_COLUMNS]))


def _is_data(row: tuple[Any, ...]) -> bool:
    return sum(_text(cell).lstrip("-")[:1].isdigit() for cell in row[:_MAX_COLUMNS]) > 1


def _text(cell: Any) -> str:
    if isinstance(cell, datetime.datetime | datetime.time):
        return cell.isoformat()
    return "" if cell is None else str(cell)
