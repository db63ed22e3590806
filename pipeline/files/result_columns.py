"""The columns by which results are known, and those that say where each row came from."""

import re
from collections.abc import Collection
from pathlib import PurePath

from pipeline.ticks.records import BAR_LANES, QUOTE_LANES
from pipeline.ticks.verdict_fields import VERDICT_FIELDS

VERDICT_COLUMNS = tuple(
    field.name for field in VERDICT_FIELDS if not field.is_optional and field.name != "warming_up"
)
"""Those that a table must have to be read as results."""

INPUT_FILE = "input_file"
INPUT_ROW = "input_row"
"""A row's place among the rows of its input, from 0."""

INPUT_ID = "input_id"
"""Stands for an input's path and content, so it tells apart two files that had one name."""

RUN_ID = "run_id"
"""Stands for the run that wrote a row into a folder."""

SOURCE_COLUMNS = (INPUT_FILE, INPUT_ROW, INPUT_ID, RUN_ID)

_PART = re.compile(r"part-(?:(\w+)-)?\d+\.parquet")


def holds_verdicts(columns: Collection[str]) -> bool:
    """Whether a table is the result of a run, and not plain ticks."""
    raw = [f"raw_{name}" for name in (*QUOTE_LANES, *BAR_LANES) if name in columns]
    return all(name in columns for name in (*VERDICT_COLUMNS, *raw))


def run_of_file(name: str) -> str:
    """What stands for the run behind a file of results, for rows that have no RUN_ID.

    >>> run_of_file("clean/date=2024-03-05/part-5bc50a02dfa5-00000.parquet")
    '5bc50a02dfa5'
    >>> run_of_file("export/date=2024-03-05/part-00000001.parquet"), run_of_file("a/b.csv")
    ('export', 'a/b.csv')
    """
    path = PurePath(name)
    part = _PART.fullmatch(path.name)
    if part and path.parent.name.startswith("date="):
        return part[1] or str(path.parent.parent)
    return name
