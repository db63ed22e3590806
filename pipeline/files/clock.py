"""A table's time column, in whatever type, format and zone, as UTC."""

import re
import zoneinfo
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import polars as pl

from pipeline.errors import InputError
from pipeline.files.table import as_text
from pipeline.files.time_formats import guess_time_format, names_zone, read_formatted
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import SECOND
from pipeline.ticks.times import Times, Unit, as_times, read_clock, to_utc

_SMALLEST_EPOCH = 10**8 * SECOND
"""March 1973. A smaller number is more likely a count of days, or of seconds since midnight."""

_STEP_BACK = 60 * SECOND
"""In the hour that autumn repeats, a clock that falls back by more has been put back."""

Folds = dict[tuple[str, int], tuple[int, bool]]
"""For each instrument and week: its latest time in a repeated hour, and if it is the repeat."""


@dataclass(frozen=True)
class Clock:
    """How to read times. `columns` is one name, or those of the date and the time of day."""

    columns: tuple[str, ...]
    format: str | None = None
    unit: Unit | None = None
    zone: str | None = None
    digits: int = 0
    """Of a time of day that is written as one number, and so may have lost its leading zeros."""

    def cells(self, frame: pl.DataFrame) -> pl.Series:
        """The times as they stand in the table."""
        if len(self.columns) == 1:
            column = frame[self.columns[0]]
            return column if column.dtype == pl.Datetime else as_text(column)
        date, time = (frame[name] for name in self.columns)
        date = date.dt.date() if date.dtype == pl.Datetime else date
        time = time.dt.to_string("%H:%M:%S%.f") if time.dtype == pl.Time else time
        time = as_text(time).str.strip_chars().str.zfill(self.digits) if self.digits else time
        # With a mark for an absent half, the other is not taken for a whole time, nor lost.
        day, clock = (as_text(half).str.strip_chars().fill_null("?") for half in (date, time))
        return (day + " " + clock).set(date.is_null() & time.is_null(), None)

    def read(self, frame: pl.DataFrame) -> tuple[Times, npt.NDArray[np.bool_]]:
        """The times before the zone is applied, and which of them need it."""
        cells = self.cells(frame)
        if isinstance(cells.dtype, pl.Datetime):
            scale = {"ms": 10**6, "us": 10**3, "ns": 1}[cells.dtype.time_unit]
            counts, limit = as_times(cells), (2**63 - 1) // scale
            times = np.where((-limit <= counts) & (counts <= limit), counts * scale, NO_TIME)
            return times, (times != NO_TIME) & (cells.dtype.time_zone is None)
        if self.format is None:
            return read_clock(cells, self.unit)
        times = read_formatted(cells, self.format)
        return times, (times != NO_TIME) & (not names_zone(self.format))

    def read_utc(self, frame: pl.DataFrame, instruments: pl.Series, folds: Folds) -> Times:
        """The times of a batch. `folds` carries what earlier batches showed of repeated hours."""
        times, local = self.read(frame)
        if self.zone is None or not local.any():
            return times
        first, second = (to_utc(times, self.zone, each) for each in ("earliest", "latest"))
        utc = np.where(local, first, times)
        for row in np.flatnonzero(local & (first != second)).tolist():
            key = instruments[row], int(times[row]) // (7 * 86_400 * SECOND)
            latest, is_repeat = folds.get(key, (times[row], False))
            is_repeat = is_repeat or times[row] < latest - _STEP_BACK
            folds[key] = max(latest, times[row]), is_repeat
            utc[row] = second[row] if is_repeat else first[row]
        return utc


def guess_clock(
    where: str,
    columns: dict[str, str],
    sample: pl.DataFrame,
    whole: Iterable[pl.DataFrame],
    settings: InputSettings,
    time_format: str | None,
) -> Clock:
    """Find how times are written, or say which flag would tell."""
    bare = _find_columns(columns, sample)
    names, cells = bare.columns, bare.cells(sample)
    if time_format is None and settings.time_unit is None and cells.dtype == pl.String:
        time_format = guess_time_format(where, cells, map(bare.cells, whole))
    zone = settings.time_zone or _zone_in(names[-1])
    clock = Clock(names, time_format, settings.time_unit, zone, bare.digits)
    if clock.zone is not None:
        to_utc(np.zeros(1, np.int64), clock.zone)  # refuses an unknown zone

    times, local = clock.read(sample)
    readable = times != NO_TIME
    if cells.count() and not readable.any():
        raise InputError(
            f"{where}: cannot read a time like {str(cells.drop_nulls()[0])[:60]!r}, with its date, "
            f"from {' and '.join(names)}; give --time-format, as in '%d/%m/%Y %H:%M:%S%.f', "
            "or --column time=NAME"
        )
    is_guessed = cells.dtype == pl.String and clock.unit is clock.format is None
    small = readable & ~local & (times >= 0) & (times < _SMALLEST_EPOCH)
    if is_guessed and small.sum() > readable.sum() / 2:
        example = cells[int(small.argmax())]
        if "-" not in example:
            raise InputError(
                f"{where}: the time {example!r} is too small for an epoch number; if it is one, "
                "give --time-unit, and if not, write the times out with their dates"
            )
    return clock


def _find_columns(columns: dict[str, str], sample: pl.DataFrame) -> Clock:
    """Join the date to the time only if that is a time of day: 9:30:05, 93005 or 93005250."""
    times = as_text(sample[columns["time"]]).drop_nulls().str.strip_chars()
    numbers = times.filter(times.str.contains(r"^\d{1,9}$"))
    others = times.str.contains(r"^(?:\d\d?:\d\d|\d{6}\.\d+$)").sum()
    if "date" not in columns or len(numbers) + others < len(times) / 2:
        return Clock((columns["time"],))
    longest = max(map(len, numbers)) if len(numbers) > others else 0
    digits = next(width for width in (0, 4, 6, 9) if width >= longest)
    return Clock((columns["date"], columns["time"]), digits=digits)


def _zone_in(name: str) -> str | None:
    """The zone in a column's name, as in "Time (EET)"."""
    found = re.search(r"[(\[]((?:UTC|GMT)[-+][\d:]+|[A-Z][\w/]+)[)\]]", name)
    is_zone = found and (found[1][3:4] in ("+", "-") or found[1] in zoneinfo.available_timezones())
    return found[1] if found and is_zone else None
