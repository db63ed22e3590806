"""Finding the table in delimited text: its separator, its header and its first row."""

import csv
import re
from collections import Counter
from collections.abc import Collection
from dataclasses import dataclass

from pipeline.errors import InputError
from pipeline.files.options import ReadOptions
from pipeline.layout.names import KNOWN_NAMES, simplify

SEPARATORS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", " ": "space"}
"""In order of preference: commas and spaces also occur inside numbers and times."""

_LINES_LOOKED_AT = 300
_NUMERIC = re.compile(r"[-+$€£]?[.,]?\d")

Rows = dict[int, list[str]]
"""The cells of each line that has any, by the line's index."""


@dataclass(frozen=True)
class Dialect:
    """How one text file is laid out."""

    separator: str
    names: list[str]
    has_header: bool
    skipped_lines: int
    """Lines before the first row of data, the header included."""

    titles: int
    """How many of those are neither blank nor the header."""

    is_untidy: bool
    """Cells are padded with spaces, or rows end in spare separators."""


def guess_dialect(name: str, text: str, options: ReadOptions, given: Collection[str]) -> Dialect:
    """Look at the start of a file. `given` are the column names that the user expects."""
    lines = text.split("\n")[: _LINES_LOOKED_AT + (options.header_line or 0)]
    if options.separator is not None and len(options.separator.encode()) != 1:
        raise InputError(f"the separator is {options.separator!r}; give one character, or tab")
    known = KNOWN_NAMES | {simplify(column) for column in given}
    splits = {each: _split(lines, each) for each in options.separator or SEPARATORS}
    separator = max(splits, key=lambda each: _merit(splits[each], known))
    rows = splits[separator]
    if not rows:
        raise InputError(f"{name}: the file is empty")

    if options.header_line is None:
        header, start = _find_header(rows, known)
    else:
        header, start = options.header_line - 1, options.header_line
        if options.header_line and header not in rows:
            raise InputError(f"{name}: line {start} is blank; check --header-line")
    data = [cells for index, cells in rows.items() if index >= start]
    cells = rows.get(header, [])
    width = _usual([len(row) for row in data]) if header < 0 else _filled(cells)
    found = _usual([_filled(row) for row in data])
    if found > len(cells) > 0:
        raise InputError(
            f"{name}: the header on line {header + 1} has {len(cells)} columns but most rows have "
            f"{found}; check --separator and --header-line, and quote numbers that hold a comma"
        )
    width = max(width, found)
    padded = any(
        cell.startswith(" ") for line in lines[start:][:5] for cell in line.split(separator)
    )
    is_untidy = (padded or separator == " ") or _usual([len(row) for row in data]) > width
    titles = sum(index < start and index != header for index in rows)
    return Dialect(separator, _names(cells, width), header >= 0, start, titles, is_untidy)


def _split(lines: list[str], separator: str) -> Rows:
    rows = {}
    for index, line in enumerate(lines):
        try:
            cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
        except (csv.Error, ValueError):
            cells = [line]
        if any(cell.strip() for cell in cells):
            rows[index] = [cell.strip() for cell in cells]
    return rows


def _merit(rows: Rows, known: Collection[str]) -> tuple[bool, bool, bool]:
    """Whether a separator gives a header of known names, rows of a steady width, or any cells."""
    widths = [len(cells) for cells in rows.values() if _is_data(cells)]
    is_steady = _usual(widths) > 1 and widths.count(_usual(widths)) > len(widths) / 2
    has_header = any(_known(cells, known) > 1 for cells in rows.values())
    return has_header, is_steady, any(len(cells) > 1 for cells in rows.values())


def _find_header(rows: Rows, known: Collection[str]) -> tuple[int, int]:
    """The index of the header (-1 without one) and of the line where the data starts."""
    width = _usual([len(cells) for cells in rows.values() if _is_data(cells)])
    best = max(rows, key=lambda index: _known(rows[index], known))
    data = (i for i, cells in rows.items() if len(cells) == width and _is_data(cells))
    first = next(data, max(rows) + 1)
    if _known(rows[best], known) > 1 and not _is_data(rows[best]):
        return best, best + 1
    above = max((index for index in rows if index < first), default=-1)
    if above >= 0 and _filled(rows[above]) >= _filled(rows.get(first, [])):
        return above, above + 1
    return -1, first


def _names(cells: list[str], width: int) -> list[str]:
    names: dict[str, None] = {}
    for number, cell in enumerate([*cells, *[""] * width][:width], start=1):
        name = cell.replace("\0", "") or f"column_{number}"
        while name in names:
            name += f"_{number}"
        names[name] = None
    return list(names)


def _known(cells: list[str], known: Collection[str]) -> int:
    return len({simplify(cell) for cell in cells if not _NUMERIC.match(cell)} & set(known))


def _is_data(cells: list[str]) -> bool:
    return sum(bool(_NUMERIC.match(cell)) for cell in cells) > 1


def _filled(cells: list[str]) -> int:
    return max((number for number, cell in enumerate(cells, start=1) if cell), default=0)


def _usual(widths: list[int]) -> int:
    return Counter(widths).most_common(1)[0][0] if widths else 0
