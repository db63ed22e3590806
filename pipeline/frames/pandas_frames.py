"""pandas frames to Polars and back, with their index."""

from typing import Any

import polars as pl

from pipeline.errors import InputError

ROW = "\0row"
"""A column of each row's place in the frame that it came from."""

_INDEX = "\0index "
"""Begins the name of a column for each level of the index."""


def places(frame: Any, *, with_index: bool) -> list[pl.Series]:
    """The column ROW. With the index too, a row that waits in a state keeps its label."""
    import pandas as pd

    columns = [pl.int_range(len(frame), eager=True).alias(ROW)]
    for level in range(frame.index.nlevels if with_index else 0):
        labels = pd.Series(frame.index.get_level_values(level))
        columns.append(_polars_column(labels).alias(f"{_INDEX}{level}"))
    return columns


def from_pandas(frame: Any) -> pl.DataFrame:
    """A frame's columns, and those levels of its index that may hold a field."""
    import pandas as pd

    if len(set(map(str, frame.columns))) < len(frame.columns):
        raise InputError("the frame has two columns of the same name; rename one")
    columns = {str(name): column for name, column in frame.items()}
    for level, name in _index_names(frame).items():
        columns[name] = pd.Series(frame.index.get_level_values(level))
    return pl.DataFrame({name: _polars_column(column) for name, column in columns.items()})


def _index_names(frame: Any) -> dict[int, str]:
    """A name for each level of a pandas index that may hold a field: a named one, or datetimes."""
    names: dict[int, str] = {}
    for level, name in enumerate(frame.index.names):
        is_time = frame.index.get_level_values(level).dtype.kind == "M"
        name = "timestamp" if is_time and "time" in frame.columns else "time" if is_time else name
        if name is not None and name not in frame.columns and name not in names.values():
            names[level] = str(name)
    return names


def _polars_column(column: Any) -> pl.Series:
    if getattr(column.dtype, "tz", None):
        column = column.dt.tz_convert("UTC")  # Polars knows no zone such as +05:30
    try:
        return pl.Series(column.rename(None))
    except (TypeError, ValueError, OverflowError, NotImplementedError):  # of mixed Python objects
        cells = zip(column, column.isna(), strict=True)
        return pl.Series([None if is_absent else str(cell) for cell, is_absent in cells])


def without_places(results: pl.DataFrame) -> pl.DataFrame:
    """Results less the columns of `places`."""
    return results.drop(name for name in results.columns if name == ROW or name.startswith(_INDEX))


def to_pandas(results: pl.DataFrame, source: Any) -> Any:
    """Results under the source's index, with its other columns exactly as they were.

    Rows that waited in a state come first, under the labels that they had in their own frame.
    """
    import pandas as pd

    waited, own = results.filter(pl.col(ROW).is_null()), results.drop_nulls(ROW)
    columns = without_places(results).columns
    others = set(columns[columns.index("seq") + 1 :])
    in_index = {each for name in _index_names(source).values() for each in (name, f"input_{name}")}
    in_index -= set(source.columns)
    columns = [name for name in columns if name not in others & in_index]
    frame, rows = own.select(columns).to_pandas(), own[ROW].to_numpy()
    frame.index = source.index[rows]
    for name in (name for name in source.columns if name in others):
        frame[name] = source[name].iloc[rows].array
    if waited.is_empty():
        return frame
    earlier = waited.select(columns).to_pandas()
    earlier.index = _earlier_index(waited, source.index)
    return pd.concat([earlier, frame]) if len(frame) else earlier


def _earlier_index(waited: pl.DataFrame, index: Any) -> Any:
    """Rows that came from a file have no labels. They get their times, or else none."""
    import pandas as pd

    levels = []
    for level in range(index.nlevels):
        model = index.get_level_values(level)
        is_time = model.dtype.kind == "M"
        absent = waited["time"] if is_time else pl.repeat(None, waited.height, eager=True)
        labels = waited.get_column(f"{_INDEX}{level}", default=absent)
        found = pd.Index((labels if labels.count() else absent).alias("").to_pandas())
        if is_time and getattr(found, "tz", None):
            found = found.tz_convert(model.tz)
        levels.append(found.rename(model.name))
    return levels[0] if len(levels) == 1 else pd.MultiIndex.from_arrays(levels)
