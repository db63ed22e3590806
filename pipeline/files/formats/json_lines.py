"""JSON lines as batches. Nested objects become columns named by their dotted paths."""

import functools
import json
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import msgspec
import polars as pl

from pipeline.errors import InputError
from pipeline.files.formats.sources import ByteSource
from pipeline.files.formats.text import line_blocks
from pipeline.layout.table import BROKEN, LINE, Table

MAX_FIELDS = 1000
MAX_DEPTH = 16

Row = dict[str, Any]


class _LongInteger:
    """Stands for the type of an integer that 64 bits hold but a float does not."""


def json_lines_table(source: ByteSource, encoding: str | None) -> Table:
    """Read the file once for its fields, since any line may bring a new one."""
    types: dict[str, set[type]] = defaultdict(set)
    for rows in _blocks(source, encoding):
        for row in rows:
            for name, value in row.items():
                types[name].add(_type_of(value))
            if len(types) > MAX_FIELDS:
                raise InputError(
                    f"{source.name}, line {row[LINE]}: over {MAX_FIELDS} different fields; "
                    "give each tick the same few"
                )
    if types.keys() <= {LINE, BROKEN}:
        raise InputError(f"{source.name}: no line is a JSON object; give one tick to a line")
    schema = {name: _column_type(found) for name, found in types.items()}
    return Table(
        source.name, functools.partial(_batches, source, encoding, schema), ("JSON lines",)
    )


def _batches(
    source: ByteSource, encoding: str | None, schema: dict[str, pl.DataType]
) -> Iterator[pl.DataFrame]:
    for rows in _blocks(source, encoding):
        columns = {name: [row.get(name) for row in rows] for name in schema}
        for name in (name for name, dtype in schema.items() if dtype == pl.String):
            columns[name] = [_as_text(value) for value in columns[name]]
        yield pl.DataFrame(columns, schema)


def _blocks(source: ByteSource, encoding: str | None) -> Iterator[list[Row]]:
    line = 1
    for block in line_blocks(source, encoding):
        lines = block.split(b"\n")[:-1]
        numbered = ((text, number) for number, text in enumerate(lines, line) if text.strip())
        yield [row for text, number in numbered for row in _rows(text, number)]
        line += len(lines)


def _rows(text: bytes, line: int) -> list[Row]:
    try:
        try:
            value = msgspec.json.decode(text)
        except msgspec.DecodeError:
            value = json.loads(text)  # Python and pandas write NaN, which strict JSON lacks
            json.dumps(value, ensure_ascii=False).encode()  # refuses half a surrogate pair
        if isinstance(value, dict):
            return [{LINE: line, **_flat(tick, "", MAX_DEPTH)} for tick in _ticks_in(value)]
    except (ValueError, RecursionError):
        pass
    return [{LINE: line, BROKEN: text.decode()}]


def _ticks_in(fields: Row) -> list[Row]:
    """A dump of a Kafka topic may hold frames: a list for each field, or one value for all.

    >>> _ticks_in({"time": [1, 2], "price": 5})
    [{'time': 1, 'price': 5}, {'time': 2, 'price': 5}]
    """
    times = fields.get("time")
    if type(times) is not list or not times:
        return [fields]
    columns = (each if type(each) is list else [each] * len(times) for each in fields.values())
    return [dict(zip(fields, row, strict=True)) for row in zip(*columns, strict=True)]


def _flat(fields: Row, prefix: str, depth: int) -> Row:
    if depth == 0:
        raise ValueError("nested too deeply")
    flat: Row = {}
    for name, value in fields.items():
        path = prefix + name.replace("\0", "")
        if isinstance(value, dict):
            flat |= _flat(value, f"{path}.", depth - 1)
        else:
            flat[path] = json.dumps(value, ensure_ascii=False) if type(value) is list else value
    return flat


def _type_of(value: object) -> type:
    if type(value) is int and value.bit_length() > 53:
        return _LongInteger if value.bit_length() < 64 else str
    return type(value)


def _column_type(found: set[type]) -> pl.DataType:
    found = found - {type(None)}
    if found == {bool}:
        return pl.Boolean()
    if found and found <= {int, _LongInteger}:
        return pl.Int64()
    return pl.Float64() if found and found <= {int, float} else pl.String()


def _as_text(value: object) -> str | None:
    return value if value is None or isinstance(value, str) else json.dumps(value)
