"""`pipeline.clean`: a data frame in, the same kind of frame out."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar, cast

import polars as pl

from pipeline.api.build_up import first_pass
from pipeline.api.cleaner import Cleaner, Mode
from pipeline.errors import InputError
from pipeline.files import ReadOptions
from pipeline.files.columns import given_names
from pipeline.files.guess import guess_layout
from pipeline.files.layout import UNREADABLE
from pipeline.files.reader import tick_schema
from pipeline.files.table import Table, flatten
from pipeline.settings import Settings, load_settings, parse_settings

Frame = TypeVar("Frame")
Config = Settings | Mapping[str, Any] | str | Path | None
"""Settings: the path of a TOML file, or what such a file holds."""

_BATCH = 1 << 17
_ROW = "\0row"


def clean(
    frame: Frame,
    *,
    mode: Mode = "historical",
    config: Config = None,
    instrument: str | None = None,
    time_format: str | None = None,
    start: object = None,
    two_pass: bool = False,
) -> Frame:
    """Judge the ticks of a pandas or Polars frame, as `olsen clean` does those of a file.

    Rows keep their order, and in pandas their index. `instrument` is that of rows that name none.
    Rows before `start` only build the filter up. Historical verdicts use hindsight: for a
    backtest, pass `mode="realtime"`.

    >>> ticks = pl.DataFrame({"time": range(1_700_000_000, 1_700_000_005)})
    >>> ticks = ticks.with_columns(price=pl.Series([1.25, 1.2501, 1.2502, 1.52, 1.2501]))
    >>> clean(ticks)["accepted"].to_list()
    [True, True, True, False, True]
    """
    settings = as_settings(config)
    if two_pass and mode != "historical":
        raise InputError("two_pass uses hindsight, so it needs mode='historical'")
    table = flatten(_as_polars(frame), given_names(settings.input).values())
    options = ReadOptions(instrument=instrument, time_format=time_format)
    try:
        guess = guess_layout(Table("the frame", lambda: _slices(table)), settings.input, options)
    except InputError as error:
        raise InputError(_for_python(str(error))) from None
    layout = guess.layout
    table = table.with_row_index(_ROW)
    ticks = list(layout.convert(_slices(table.reverse() if layout.is_newest_first else table)))

    seeds = first_pass(ticks, settings) if two_pass else None
    cleaner = Cleaner(settings, mode, start=start, seeds=seeds)
    results = pl.concat(cleaner.run(ticks, tick_schema([ticks[0].schema]))).drop(UNREADABLE)
    results = results.reverse() if layout.is_newest_first else results
    if isinstance(frame, pl.DataFrame):
        return cast(Frame, results.drop(_ROW))
    return _as_pandas(results, frame)


def as_settings(config: Config) -> Settings:
    """Validate settings, however they were given."""
    if isinstance(config, Settings):
        return config
    return (
        parse_settings(config, "config") if isinstance(config, Mapping) else load_settings(config)
    )


def _slices(table: pl.DataFrame) -> Iterator[pl.DataFrame]:
    return (table.slice(start, _BATCH) for start in range(0, max(table.height, 1), _BATCH))


def _as_polars(frame: Any) -> pl.DataFrame:
    if isinstance(frame, pl.DataFrame):
        return frame
    import pandas as pd

    if not isinstance(frame, pd.DataFrame):
        raise InputError(f"give a pandas or Polars DataFrame, not a {type(frame).__name__}")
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


def _as_pandas(results: pl.DataFrame, source: Any) -> Any:
    """Results under the source's index, with its other columns exactly as they were."""
    rows = results[_ROW].to_numpy()
    results = results.drop(_ROW)
    others = set(results.columns[results.columns.index("seq") + 1 :])
    frame = results.drop(others & set(_index_names(source).values())).to_pandas()
    frame.index = source.index[rows]
    for name in (name for name in source.columns if name in others):
        frame[name] = source[name].iloc[rows].array
    return frame


def _for_python(message: str) -> str:
    """A message about a file's flags, in the words of this function."""
    for flag, argument in {
        "--time-format ": "time_format=",
        "--time-format": "time_format",
        "--time-unit": "config={'input': {'time_unit': ...}}",
        "--column and --decimal-mark": "config={'input': {'price': NAME}}",
        "--column time=NAME": "config={'input': {'time': NAME}}",
        "--column price=NAME, or --column bid=NAME --column ask=NAME": (
            "config={'input': {'price': NAME}}, or likewise 'bid' and 'ask'"
        ),
    }.items():
        message = message.replace(flag, argument)
    return message
