"""Telling a file's format by its content, whatever its name says."""

import dataclasses
import re
from collections.abc import Collection

from pipeline.errors import InputError
from pipeline.files.formats.delimited import delimited_table
from pipeline.files.formats.encodings import guess_encoding
from pipeline.files.formats.json_lines import json_lines_table
from pipeline.files.formats.parquet import parquet_table
from pipeline.files.formats.sources import ByteSource
from pipeline.files.options import ReadOptions
from pipeline.layout.table import Table, with_constants


def open_table(source: ByteSource, options: ReadOptions, given: Collection[str]) -> Table:
    """Open Parquet, JSON lines or delimited text. `given` are names that the user expects."""
    head = source.head()
    remarks = [name for name, _ in source.layers]
    if head.startswith(b"PAR1"):
        table = parquet_table(source, given)
    else:
        guessed = guess_encoding(head)
        encoding = options.encoding or guessed
        remarks += [encoding.upper()] if encoding != "utf-8" else []
        start = head.decode(guessed, "replace").lstrip("\ufeff \t\r\n")
        if start.count("\0") > 2 and not options.encoding:
            raise InputError(f"{source.name}: this is neither text nor Parquet; export it as CSV")
        if re.search(r'(?m)^\s*\{\s*"', start):
            table = json_lines_table(source, encoding)
        else:
            table = delimited_table(source, encoding, options, given)
    if source.partition and table.made_by is None:  # results have their own time
        table = with_constants(table, dict(source.partition))
    own = (source.copy_of, *table.remarks[1:]) if source.copy_of else table.remarks
    return dataclasses.replace(table, remarks=(*remarks, *own), digest=source.digest)
