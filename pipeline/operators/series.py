"""Arrays, series and frames of NumPy, pandas and Polars as plain arrays, and back."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import parse_times


class Series(NamedTuple):
    """Checked points. Times are nanoseconds as integers, or plain numbers as floats."""

    times: Array
    columns: list[Array]
    rebuild: Callable[[list[Array]], Any]
    """Puts results in the form that the points came in."""


def take_apart(data: Any, times: Any) -> Series:
    """The points of an array, a series, or a frame's numeric columns."""
    if times is None:
        times = _own_times(data)
    times = as_axis(times)
    falls = times[1:] < times[:-1]
    if falls.any():
        raise InputError(f"time falls at row {falls.argmax() + 1}; sort the series by time")
    columns, rebuild = _columns(data)
    return Series(times, [_checked(*column, len(times)) for column in columns.items()], rebuild)


def as_axis(times: Any) -> Array:
    """Datetimes or timedeltas of any library as nanoseconds, and numbers as floats."""
    if getattr(getattr(times, "dtype", None), "tz", None):
        times = times.to_numpy("M8[ns]")  # pandas would give objects
    try:
        axis = np.asarray(times)
        if axis.dtype.kind in "OU":
            axis = parse_times(axis.tolist()).view("M8[ns]")
        if axis.dtype.kind in "Mm":
            axis = axis.astype(f"{axis.dtype.kind}8[ns]", copy=False).view(np.int64)
            is_absent = axis == NO_TIME
        else:
            axis = axis.astype(float, copy=False)
            is_absent = ~np.isfinite(axis)
    except (TypeError, ValueError, OverflowError) as error:
        raise InputError(f"the times are neither datetimes nor numbers: {error}") from None
    if axis.ndim != 1:
        raise InputError("the times must be an array, with one for each point")
    if is_absent.any():
        raise InputError(f"row {is_absent.argmax()} has no time; drop it")
    return _read_only(axis)


def _own_times(data: Any) -> Any:
    if "time" in getattr(data, "columns", ()):
        return data["time"]
    if hasattr(data, "iloc"):
        return data.index
    raise InputError("give the times, or a frame with a column named time")


def _columns(data: Any) -> tuple[dict[Any, Any], Callable[[list[Array]], Any]]:
    if isinstance(data, pl.Series):
        return {data.name: data}, lambda new: pl.Series(data.name, new[0])
    if isinstance(data, pl.DataFrame):
        own = {c.name: c for c in data if c.dtype.is_numeric() and c.name != "time"}
        return own, lambda new: data.with_columns(map(pl.Series, own, new))
    if not hasattr(data, "iloc"):
        return {"": data}, lambda new: new[0] if new[0].flags.writeable else new[0].copy()
    if data.ndim == 1:
        return {"": data}, lambda new: type(data)(new[0], data.index, name=data.name, copy=True)
    if not data.columns.is_unique:
        raise InputError("the frame has two columns of the same name; rename one")
    own = {name: data[name] for name in data.select_dtypes("number", "timedelta") if name != "time"}

    def rebuild(new: list[Array]) -> Any:
        frame = data.copy()
        for name, column in zip(own, new, strict=True):
            frame[name] = column
        return frame

    return own, rebuild


def _checked(name: Any, column: Any, count: int) -> Array:
    what = f"column {name!r}" if name != "" else "the series"
    try:
        values = np.asarray(column, float)
    except (TypeError, ValueError) as error:
        raise InputError(f"{what} must hold numbers: {error}") from None
    if values.shape != (count,):
        raise InputError(f"{what} has the shape {values.shape}, and there are {count} times")
    is_finite = np.isfinite(values)
    if not is_finite.all():
        row = is_finite.argmin()
        raise InputError(f"{what} has {values[row]} in row {row}; drop that row, or fill it")
    return _read_only(values)


def _read_only(array: Array) -> Array:
    """A read-only view. It guards the user's memory, and Numba compiles for one array type."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view
