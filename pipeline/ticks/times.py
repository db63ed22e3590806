"""The one parser of times, for files and for Kafka. A time is nanoseconds since 1970 UTC."""

import contextlib
import re
from collections.abc import Sequence
from typing import Literal

import msgpack
import numpy as np
import numpy.typing as npt
import polars as pl

from pipeline.errors import InputError
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import SECOND, scale_epochs, scan_times

Times = npt.NDArray[np.int64]
Mask = npt.NDArray[np.bool_]
Unit = Literal["s", "ms", "us", "ns"]

UTC_TIME = pl.Datetime("ns", "UTC")
RFC_3339 = "%Y-%m-%dT%H:%M:%S%.fZ"
"""The fraction gets 0, 3, 6 or 9 digits, as many as it needs."""

_UNIT_DIGITS = {None: -1, "s": 9, "ms": 6, "us": 3, "ns": 0}
_MAX_BITS = 1024  # Python refuses to write far longer integers as text
_FIXED_ZONE = re.compile(r"(?:UTC|GMT)?([+-])([01]?\d|2[0-3])(?::?([0-5]\d))?", re.IGNORECASE)


def parse_times(
    values: Sequence[object] | pl.Series, unit: Unit | None = None, zone: str | None = None
) -> Times:
    """Read RFC 3339 text and epoch numbers. Whatever is neither becomes NO_TIME.

    Without a `unit`, each number's size tells its own. `zone` is that of times which name none.

    >>> parse_times(["1973-11-29T21:33:09.5Z", 123456789.5, 123456789500]).tolist()
    [123456789500000000, 123456789500000000, 123456789500000000]
    """
    times, local = read_clock(values, unit)
    if zone is not None and local.any():
        times[local] = to_utc(times[local], zone)
    return times


def read_clock(
    values: Sequence[object] | pl.Series, unit: Unit | None = None
) -> tuple[Times, Mask]:
    """Like `parse_times`, but leave times without a zone as the clock showed, and mark them."""
    if isinstance(values, pl.Series) and isinstance(values.dtype, pl.Datetime):
        scale = 10 ** _UNIT_DIGITS[values.dtype.time_unit]
        counts, limit = as_times(values), (2**63 - 1) // scale
        times = np.where((-limit <= counts) & (counts <= limit), counts * scale, NO_TIME)
        return times, (times != NO_TIME) & (values.dtype.time_zone is None)
    numbers = _whole_numbers(values)
    if numbers is not None:
        scale_epochs(numbers, _UNIT_DIGITS[unit])
        return numbers, np.zeros(len(numbers), np.bool_)
    if isinstance(values, pl.Series):
        column = values.cast(pl.String).fill_null("")
        lengths = column.str.len_bytes().to_numpy()
        text = column.str.join("").cast(pl.Binary).item()
    else:
        texts = [value if type(value) is str else _time_text(value) for value in values]
        lengths = np.fromiter(map(len, texts), np.int64, len(texts))
        text = "".join(texts).encode("ascii", "replace")
    times, local = np.empty(len(lengths), np.int64), np.empty(len(lengths), np.bool_)
    ends = np.cumsum(lengths, dtype=np.int64)
    scan_times(np.frombuffer(text, np.uint8), ends, _UNIT_DIGITS[unit], times, local)
    return times, local


def to_utc(clock: Times, zone: str, repeated: Literal["earliest", "latest"] = "earliest") -> Times:
    """Convert the clock times of a zone such as Europe/Zurich or UTC-5.

    When summer time ends an hour is `repeated`; the one skipped at its start is NO_TIME.
    """
    if fixed := _FIXED_ZONE.fullmatch(zone):
        offset = (int(fixed[2]) * 3600 + int(fixed[3] or 0) * 60) * SECOND
        return np.where(clock == NO_TIME, NO_TIME, clock - int(f"{fixed[1]}{offset}"))
    naive = as_datetimes(clock).dt.replace_time_zone(None)
    try:
        return as_times(naive.dt.replace_time_zone(zone, ambiguous=repeated, non_existent="null"))
    except pl.exceptions.PolarsError:
        raise InputError(
            f"there is no time zone {zone!r}; give one like Europe/Zurich, UTC or UTC-5"
        ) from None


def format_times(times: npt.ArrayLike) -> list[str | None]:
    """Write times as RFC 3339 in UTC, losing nothing. NO_TIME becomes None.

    >>> format_times([1_500_000_000, NO_TIME])
    ['1970-01-01T00:00:01.500Z', None]
    """
    return as_datetimes(times).dt.replace_time_zone(None).dt.to_string(RFC_3339).to_list()


def as_datetimes(times: npt.ArrayLike) -> pl.Series:
    """Times as a Polars column, in which NO_TIME is null."""
    times = np.ascontiguousarray(times, np.int64)
    return pl.Series(times).scatter(np.flatnonzero(times == NO_TIME), None).cast(UTC_TIME)


def as_times(datetimes: pl.Series) -> Times:
    """A Polars column of nanosecond datetimes as times, in which null is NO_TIME."""
    return datetimes.to_physical().fill_null(NO_TIME).to_numpy()


def _whole_numbers(values: Sequence[object] | pl.Series) -> Times | None:
    """A copy of values that are all whole numbers, which need not go by way of text."""
    if isinstance(values, pl.Series):
        return values.fill_null(NO_TIME).to_numpy().copy() if values.dtype == pl.Int64 else None
    if len(values) and type(values[0]) is int and set(map(type, values)) == {int}:
        with contextlib.suppress(OverflowError):
            return np.fromiter(values, np.int64, len(values))
    return None


def _time_text(value: object) -> str:
    return "" if isinstance(value, bytes) else value_text(value) or ""


def value_text(value: object) -> str | None:
    """A message's value as the text that a file would have for it, in sound UTF-8."""
    if value is None or (isinstance(value, int) and value.bit_length() > _MAX_BITS):
        return None
    if isinstance(value, msgpack.Timestamp):
        return str(np.datetime64(value.seconds, "s")) + f".{value.nanoseconds:09}Z"
    text = value.decode(errors="replace") if isinstance(value, bytes) else str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()


def given_time(value: object, what: str, zone: str | None) -> int:
    """A time that the user gave as `what`, in ns. One that cannot be read is an error."""
    time = int(parse_times([value], zone=zone)[0])
    if time == NO_TIME:
        raise InputError(f"cannot read {what} {value!r}; write it like 2024-03-05T14:30:00Z")
    return time
