"""Whatever Python code gives as ticks: paths, frames of any library, or several of either."""

import contextlib
import logging
import os
import re
import shlex
import sys
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, TypeVar

import polars as pl

from pipeline.errors import InputError
from pipeline.files import ReadOptions, TickReader
from pipeline.files.formats.arrow import from_arrow
from pipeline.frames.pandas_frames import from_pandas, places
from pipeline.layout.columns import FIELDS, given_names
from pipeline.layout.table import Table, flatten
from pipeline.settings import Settings, parse_settings
from pipeline.settings.file import read_toml
from pipeline.settings.writing import as_values, overlaid

Frame = TypeVar("Frame")
Config = Settings | Mapping[str, Any] | str | Path | None
"""Settings: the path of a TOML file, or what such a file holds."""

log = logging.getLogger("olsen")

_BATCH = 1 << 17
_COLUMN_FLAG = r"--column \w+=(?:'[^']*'|[\w+]+)"
_COLUMN_FLAGS = re.compile(f"{_COLUMN_FLAG}(?: {_COLUMN_FLAG})*")


def as_settings(config: Config, recorded: Settings | None = None) -> Settings:
    """Validate settings, however they were given. A state's `recorded` ones hold for the rest."""
    if isinstance(config, Settings):
        if recorded is None:
            return config
        config = as_values(config)
    where = "config" if config is None or isinstance(config, Mapping) else str(config)
    given = config if isinstance(config, Mapping) else read_toml(config) if config else {}
    held = {} if recorded is None else as_values(recorded)
    if held.get("input", {}).get("instrument") == "":  # it made one file's rows one instrument
        del held["input"]["instrument"]
    return parse_settings(overlaid(held, given), where)


@contextlib.contextmanager
def open_ticks(
    data: Any,
    settings: Settings,
    options: ReadOptions | None = None,
    *,
    numbered: bool = False,
    with_index: bool = False,
) -> Iterator[TickReader]:
    """A reader of `data`. With `numbered`, a pandas frame's rows have the columns of `places`."""
    items = list(data) if isinstance(data, list | tuple) else [data]
    if not items:
        raise InputError("the list is empty; give it frames or paths")
    given = given_names(settings.input).values()
    inputs: list[str | Path | Table] = []
    for number, item in enumerate(items, 1):
        if isinstance(item, str | os.PathLike):
            inputs.append(os.fspath(item))
        else:
            frame = flatten(_as_polars(item), given)
            if numbered:
                frame = frame.with_columns(places(pandas_frame(item), with_index=with_index))
            inputs.append(_table("the frame" if len(items) == 1 else f"frame {number}", frame))
    try:
        with TickReader(inputs, settings, options) as reader:
            for unread in reader.unread:
                log.warning("%s", unread)
            yield reader
    except InputError as error:
        raise InputError(for_python(str(error))) from None


def like_input(results: pl.DataFrame, data: Any) -> Any:
    """Results in the library that `data`, or the first of several, is of. A path gives Polars."""
    first = data[0] if isinstance(data, list | tuple) else data
    if is_pandas(first):
        return results.to_pandas()
    if _is_arrow(first):
        return results.to_arrow(compat_level=pl.CompatLevel.oldest())
    return results.lazy() if isinstance(first, pl.LazyFrame) else results


def is_pandas(data: Any) -> bool:
    pandas = sys.modules.get("pandas")  # without importing it, which takes half a second
    return pandas is not None and isinstance(data, pandas.DataFrame | pandas.Series)


def pandas_frame(data: Any) -> Any:
    """A Series is the price, unless its name says otherwise, over an index of times."""
    if data.ndim == 2:
        return data
    name = str(data.name)
    return data.to_frame(name if name in FIELDS[2:5] else "price")


def title_of(data: Any) -> str:
    """What to call the ticks on a page."""
    first = data[0] if isinstance(data, list | tuple) else data
    return Path(first).name if isinstance(first, str | os.PathLike) else "Ticks"


def _is_arrow(data: Any) -> bool:
    arrow = sys.modules.get("pyarrow")
    return arrow is not None and isinstance(data, arrow.Table | arrow.RecordBatch)


def _as_polars(data: Any) -> pl.DataFrame:
    if isinstance(data, pl.DataFrame | pl.LazyFrame):
        return data.collect() if isinstance(data, pl.LazyFrame) else data
    if isinstance(data, pl.Series):
        if data.dtype != pl.Struct:
            raise InputError("a Polars Series has no times; give a frame that has them too")
        return data.struct.unnest()
    if is_pandas(data):
        return from_pandas(pandas_frame(data))
    if _is_arrow(data):
        return from_arrow(data)
    raise InputError(
        "give a pandas or Polars DataFrame, a Series, an Arrow table, a path or a list of those, "
        f"not a {type(data).__name__}"
    )


def _table(name: str, frame: pl.DataFrame) -> Table:
    starts = range(0, max(frame.height, 1), _BATCH)
    return Table(name, lambda: (frame.slice(start, _BATCH) for start in starts))


def for_python(message: str) -> str:
    """A message about a file's flags, in the words of these functions.

    >>> for_python("Give --column bid=OFR --column ask='Bid Px'.")
    "Give config={'input': {'bid': 'OFR', 'ask': 'Bid Px'}}."
    """
    for flag, argument in {
        "--instrument NAME": "instrument=NAME",
        "--layout NAME": "config={'input': {'layout': NAME}}",
        "--column size=": "config={'input': {'size': ''}}",
        " with --order unsorted": "",
        "--two-pass": "two_pass",
        "--mode historical": "mode='historical'",
        "--weak": "weak",
        "--state-in": "state_in",
        "--state-out FILE": "state_out",
        "--from TIME": "start=TIME",
        "--time-zone UTC": "'UTC' as the zone",
        "--time-format ": "time_format=",
        "--time-format": "time_format",
        "--time-zone": "config={'input': {'time_zone': ...}}",
        "--time-unit": "config={'input': {'time_unit': ...}}",
        "--column and --decimal-mark": "config={'input': {'price': NAME}}",
        "--decimal-mark , or --decimal-mark .": "config={'input': {'decimal_mark': ',' or '.'}}",
        "--column time=NAME": "config={'input': {'time': NAME}}",
        "--column price=NAME, or --column bid=NAME --column ask=NAME": (
            "config={'input': {'price': NAME}}, or likewise 'bid' and 'ask'"
        ),
    }.items():
        message = message.replace(flag, argument)
    return _COLUMN_FLAGS.sub(_as_config, message)


def _as_config(flags: re.Match[str]) -> str:
    columns = dict(word.split("=", 1) for word in shlex.split(flags[0])[1::2])
    return f"config={ {'input': columns} }"
