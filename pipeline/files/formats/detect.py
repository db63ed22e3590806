"""Telling a file's format by its content, whatever its name says."""

import dataclasses
import re
from collections.abc import Collection

from pipeline.errors import InputError
from pipeline.files.formats import arrow
from pipeline.files.formats.delimited import delimited_table
from pipeline.files.formats.json_lines import json_lines_table
from pipeline.files.formats.sources import ByteSource, decode, detect_encoding
from pipeline.files.options import ReadOptions
from pipeline.layout.table import Table, with_constants


def open_table(source: ByteSource, options: ReadOptions, given: Collection[str]) -> Table:
    """Open a table of any format. `given` are the column names that the user expects."""
    head = source.head()
    remarks = [name for name, _ in source.layers]
    if head.startswith(arrow.PARQUET_MAGIC):
        table = arrow.parquet_table(source, given)
    elif head.startswith((arrow.IPC_FILE_MAGIC, arrow.IPC_STREAM_MAGIC)):
        table = arrow.ipc_table(source, given)
    else:
        table = _text_table(source, head, options, given)
        encoding = (options.encoding or detect_encoding(head)).upper()
        if not encoding.startswith("UTF-8"):
            remarks.append(encoding)
    if source.partition and table.made_by is None:  # in results, `date=` only repeats the time
        table = with_constants(table, dict(source.partition))
    own = (source.copy_of, *table.remarks[1:]) if source.copy_of else table.remarks
    return dataclasses.replace(table, remarks=(*remarks, *own), digest=source.digest)


def _text_table(
    source: ByteSource, head: bytes, options: ReadOptions, given: Collection[str]
) -> Table:
    start = decode(head)
    if start.count("\0") > 2 and not options.encoding:
        raise InputError(f"{source.name}: this is neither text nor Parquet; export it as CSV")
    if re.search(r'(?m)^\s*\{\s*"', start):
        return json_lines_table(source, options.encoding)
    return delimited_table(source, options, given)
