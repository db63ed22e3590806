"""A table's times, in whatever columns, type, format and zone, as UTC."""

import re
import zoneinfo
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np
import numpy.typing as npt
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.columns import find_columns
from pipeline.layout.names import (
    SYNONYMS,
    is_time_of_receipt,
    named,
    simplify,
    speaks_of_time,
)
from pipeline.layout.time_columns import (
    TimeColumns,
    find_fraction,
    find_time_columns,
    given_time_columns,
)
from pipeline.layout.time_formats import (
    DOTNET,
    SERIAL,
    are_serial_dates,
    guess_time_format,
    may_be_dotnet,
    names_zone,
    read_formatted,
)
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import DAY, SECOND
from pipeline.ticks.times import Times, Unit, read_clock, to_utc
from pipeline.ticks.zones import LocalClocks

_SMALLEST_EPOCH = 10**8 * SECOND
"""March 1973. A smaller number is more likely a count of days, or of seconds since midnight."""

_STEPS = (DAY, 60 * SECOND, SECOND, 10**6, 10**3, 1)
_US_ZONES = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}

Batches = Callable[[], Iterable[pl.DataFrame]]


@dataclass(frozen=True)
class Clock:
    """How to read times."""

    columns: TimeColumns
    format: str | None = None
    unit: Unit | None = None
    zone: str | None = None
    lag: int = 0
    """How many ns the clock shows less than that of its zone."""

    def read(self, frame: pl.DataFrame) -> tuple[Times, npt.NDArray[np.bool_]]:
        """The times before the zone is applied, and which of them need it."""
        cells = self.columns.cells(frame)
        if self.format is None or cells.dtype == pl.Datetime:
            times, local = read_clock(cells, self.unit)
        else:
            times = read_formatted(cells, self.format)
            local = (times != NO_TIME) & (not names_zone(self.format))
        if self.columns.fraction:
            name, unit = self.columns.fraction
            counts = frame[name].cast(pl.String).str.strip_chars().cast(pl.Float64, strict=False)
            extra = (counts.fill_null(0) * unit).round().to_numpy()
            is_sound = (times != NO_TIME) & (extra >= 0) & (extra < SECOND)
            times = np.where(is_sound, times + np.where(is_sound, extra, 0).astype(int), NO_TIME)
            local = local & is_sound
        return (np.where(local, times + self.lag, times) if self.lag else times), local

    def read_utc(self, frame: pl.DataFrame, instruments: pl.Series, clocks: LocalClocks) -> Times:
        """The times of a batch. `clocks` carries what earlier batches showed of repeated hours."""
        return clocks.to_utc(*self.read(frame), self.zone, instruments.item)


def guess_clock(
    where: str,
    columns: dict[str, str],
    sample: pl.DataFrame,
    whole: Batches,
    settings: InputSettings,
    time_format: str | None,
) -> Clock:
    """Find where and how times are written, or say which flag would tell."""

    def clock_of(found: TimeColumns) -> Clock:
        return _clock_of(where, found, sample, whole, settings, time_format)

    if settings.time:
        names = find_columns(where, "time", settings.time, sample.columns)
        is_one = len(names) == 1
        return clock_of(
            find_time_columns(columns, sample)
            if is_one
            else given_time_columns(where, names, sample)
        )
    clock = clock_of(find_time_columns(columns, sample))
    times, _ = clock.read(sample)
    step = _step(times)
    if fraction := find_fraction(sample, [*clock.columns.names, *columns.values()], step):
        return replace(clock, columns=replace(clock.columns, fraction=fraction))
    if step == 1 or time_format or settings.time_unit:
        return clock
    free = [name for name in sample.columns if name not in clock.columns.names]
    usual = [name for name in free if simplify(name) in SYNONYMS["time"].split()]
    others = [name for name in free if speaks_of_time(name) and name not in usual]
    for name in (name for name in usual + others if not is_time_of_receipt(name)):
        try:
            other = clock_of(find_time_columns(columns | {"time": name}, sample))
        except InputError:
            continue
        if _refines(other.read(sample)[0], times, step):
            return other
    return clock


def _clock_of(
    where: str,
    columns: TimeColumns,
    sample: pl.DataFrame,
    whole: Batches,
    settings: InputSettings,
    time_format: str | None,
) -> Clock:
    names, cells = columns.names, columns.cells(sample)
    if time_format is None and settings.time_unit is None and cells.dtype == pl.String:
        if may_be_dotnet(cells):
            raise InputError(
                f"{where}: the time {cells.drop_nulls()[0][:40]!r} may be .NET's ticks or epoch "
                f"nanoseconds around 1990; give --time-format {DOTNET}, or else --time-unit ns"
            )
        time_format = guess_time_format(where, cells, map(columns.cells, whole()))
        time_format = time_format or (SERIAL if are_serial_dates(names[0], cells) else None)
    zone = settings.time_zone or next(filter(None, map(_zone_in, names)), None)
    zone = zone or _zone_column(sample)
    clock = Clock(columns, time_format, settings.time_unit, zone)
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
                "give --time-unit. For a spreadsheet's dates give --time-format serial, and for a "
                "time of day add the date with --column time=DATE+TIME"
            )
    return clock


def _step(times: Times) -> int:
    """The coarsest unit in which all these times are whole."""
    times = times[times != NO_TIME]
    return next(step for step in _STEPS if not (times % step).any())


def _refines(finer: Times, times: Times, step: int) -> bool:
    """Whether `finer` are the same times with more digits, whether cut off or rounded."""
    both = (finer != NO_TIME) & (times != NO_TIME)
    agrees = np.abs(finer[both] - times[both]) < step
    return _step(finer) < step and agrees.sum() > 0.99 * np.count_nonzero(times != NO_TIME)


def _zone_in(name: str) -> str | None:
    """The zone in a column's name, as in "Time (EET)"."""
    found = re.search(r"[(\[]((?:UTC|GMT)[-+][\d:]+|[A-Z][\w/]+)[)\]]", name)
    if found and found[1] in _US_ZONES:
        return _US_ZONES[found[1]]
    is_zone = found and (found[1][3:4] in ("+", "-") or found[1] in zoneinfo.available_timezones())
    return found[1] if found and is_zone else None


def _zone_column(sample: pl.DataFrame) -> str | None:
    """The zone that a column of its own gives for all rows."""
    name = named(sample.columns, "(?:time)?zone|tz")
    if name is None or sample[name].dtype != pl.String:
        return None
    zones = set(sample[name].drop_nulls().str.strip_chars())
    return zones.pop() if len(zones) == 1 and zones <= zoneinfo.available_timezones() else None
