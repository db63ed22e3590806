"""CSV and its relatives as batches of text cells. A broken row costs only itself."""

import csv
import functools
from collections.abc import Collection, Iterator

import polars as pl

from pipeline.files.formats.dialect import SEPARATORS, Dialect, guess_dialect
from pipeline.files.formats.sources import ByteSource
from pipeline.files.formats.text import MAX_LINE_BYTES, line_blocks
from pipeline.files.options import ReadOptions
from pipeline.layout.table import BROKEN, LINE, Table

MAX_ROW_LINES = 50
"""Lines that a quoted cell may span. Beyond them its opening quote counts as a stray one."""

csv.field_size_limit(max(csv.field_size_limit(), MAX_LINE_BYTES))


def delimited_table(source: ByteSource, options: ReadOptions, given: Collection[str]) -> Table:
    """Work out a text file's dialect from its first block."""
    start = next(line_blocks(source, options.encoding), b"").decode()
    dialect = guess_dialect(source.name, start, options, given)
    remarks = [f"{SEPARATORS.get(dialect.separator, repr(dialect.separator))}-separated"]
    if dialect.titles:
        lines = "lines" if dialect.titles > 1 else "line"
        remarks.append(f"{dialect.titles} title {lines} skipped")
    batches = functools.partial(_batches, source, options.encoding, dialect)
    return Table(source.name, batches, tuple(remarks), dialect.has_header, dialect.separator)


def _batches(source: ByteSource, encoding: str | None, dialect: Dialect) -> Iterator[pl.DataFrame]:
    line, rest = 1, b""
    for block in line_blocks(source, encoding):
        while line <= dialect.skipped_lines and block:
            line, block = line + 1, block.partition(b"\n")[2]
        block = rest + block
        frame, rest = _split_quickly(block, line, dialect), b""
        if frame is None:
            frame, rest = _split_carefully(block, line, dialect, more_follows=True)
            line += block.count(b"\n") - rest.count(b"\n")
        else:
            line += frame.height
        yield _without_blank_rows(frame)
    if rest:
        yield _without_blank_rows(_split_carefully(rest, line, dialect, more_follows=False)[0])


def _split_quickly(block: bytes, line: int, dialect: Dialect) -> pl.DataFrame | None:
    """Let Polars split a block, if it is one well-formed row to a line."""
    is_quoted = b'"' in block
    if dialect.is_untidy or not block or (is_quoted and not _is_well_quoted(block, dialect)):
        return None
    try:
        frame = pl.read_csv(
            # A first row of the full width keeps Polars from sniffing a width or a format.
            dialect.separator.join("x" * len(dialect.names)).encode() + b"\n" + block,
            has_header=False,
            separator=dialect.separator,
            quote_char='"' if is_quoted else None,
            infer_schema=False,
        ).slice(1)
    except pl.exceptions.PolarsError:
        return None
    if is_quoted:
        frame = frame.select(pl.all().replace("", None))
    frame.columns = dialect.names
    return frame.with_row_index(LINE, line)


def _is_well_quoted(block: bytes, dialect: Dialect) -> bool:
    separator = f"\\x{ord(dialect.separator):02x}"
    cell = rf'(?:"(?:[^"\n]|"")*"|[^"\n{separator}]*)'
    return pl.Series([block.decode()]).str.contains(rf"\A(?:{cell}[\n{separator}])*\z").item()


def _split_carefully(
    block: bytes, line: int, dialect: Dialect, more_follows: bool
) -> tuple[pl.DataFrame, bytes]:
    """Split row by row. Also return the last lines if the next block may complete their row."""
    lines, width = block.decode().split("\n")[:-1], len(dialect.names)
    rows, at = [], 0
    while at < len(lines):
        cells, height = _cells(lines[at], dialect), 1
        if cells is None:
            if more_follows and at + MAX_ROW_LINES > len(lines):
                break
            cells, height = _multiline_row(lines[at : at + MAX_ROW_LINES], dialect)
        if cells is None or any(cells[width:]):
            rows.append([line + at, *[None] * width, lines[at]])
        else:
            padding = [None] * (width - len(cells))
            rows.append([line + at, *[cell or None for cell in cells[:width]], *padding, None])
        at += height
    schema = {LINE: pl.UInt32(), **dict.fromkeys([*dialect.names, BROKEN], pl.String())}
    rest = "".join(text + "\n" for text in lines[at:]).encode()
    return pl.DataFrame(rows, schema, orient="row"), rest


def _multiline_row(lines: list[str], dialect: Dialect) -> tuple[list[str] | None, int]:
    """A row with line breaks in a quoted cell, and its height."""
    for height, last in enumerate(lines[1:], start=2):
        if last.count(dialect.separator) >= len(dialect.names) - 1 and '"' not in last:
            break  # a whole row, which a stray quote must not swallow
        cells = _cells("\n".join(lines[:height]), dialect) if '"' in last else None
        if cells is not None and len(cells) == len(dialect.names):
            return cells, height
    return None, 1


def _cells(text: str, dialect: Dialect) -> list[str] | None:
    if '"' not in text and not dialect.is_untidy:
        return text.split(dialect.separator)
    try:
        reader = csv.reader(
            [text], delimiter=dialect.separator, skipinitialspace=dialect.is_untidy, strict=True
        )
        return next(reader, [])
    except csv.Error:
        return None


def _without_blank_rows(frame: pl.DataFrame) -> pl.DataFrame:
    first = frame.to_series(1)  # if none of these cells is blank, no row is
    if not first.has_nulls() and (first.is_empty() or str(first.min()) > "!"):
        return frame
    return frame.filter(pl.any_horizontal(pl.col(pl.String).str.contains(r"[^\s\x1a]")))
