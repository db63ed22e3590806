"""The columns that make up a time, and putting them together as text."""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import Cells, Column, numbers_of, text_of, where, without
from pipeline.layout.names import named
from pipeline.ticks.time_text import DAY, SECOND

SERIAL_DAYS = (20_000, 80_000)
"""A spreadsheet's dates from 1954 to 2119, as it counts them: in days since 1899-12-30."""

SERIAL_1970 = 25_569

FRACTION_OWNER = "(?:update|trade|quote|event|time|timestamp|stamp|ts|timem|tv)?"
NANO_CLOCK = r"^([01]\d|2[0-3]|[3-9])([0-5]\d)([0-5]\d)(\d{9})(?:\.0)?$"
"""HHMMSS and nanoseconds, as in Daily TAQ. A number has lost its leading zero."""

_FRACTIONS = {
    10**6: f"{FRACTION_OWNER}(?:milli(?:s|secs?|seconds?)?|msecs?|ms)",
    10**3: f"{FRACTION_OWNER}(?:micro(?:s|secs?|seconds?)?|usecs?|us)",
    1: f"{FRACTION_OWNER}(?:nano(?:s|secs?|seconds?)?|nsecs?|ns)",
}
_DATE_PARTS = ("year|yyyy|yr", "month|mon|mo|mth", "day|dd|dy|dom")
_CLOCK_PARTS = ("hours?|hh|hr", "minutes?|mins?|mm|mi|mn", "seconds?|secs?|ss")
_CLOCK = ".*(?:ofday|midnight).*|hhmm(?:ss[a-z]*)?|hms|tod|clock"
_TIME_OF_DAY = r"^(?:0D|0 days )?(?:\d\d?:\d\d|\d{1,9}(?:[.,]\d+)?$)"
_ENDS_WITH_MINUTE = r"(\d[ T]\d\d?):?(\d\d)$"


@dataclass(frozen=True)
class TimeColumns:
    """A row's time is in `whole` if that holds all of it, and otherwise in `date` and `clock`."""

    whole: str | None = None
    date: tuple[str, ...] = ()
    """One column, or those of the year, the month and the day."""

    clock: tuple[str, ...] = ()
    """One column, or those of the hour, the minute and perhaps the second."""

    digits: int = 0
    """Of a time of day that is written as one number, and so may have lost its leading zeros."""

    count_unit: int = 0
    """In ns, of a time of day that counts from midnight."""

    seconds: str | None = None
    """A column of seconds, beside a clock that ends with the minute."""

    noon: str | None = None
    """A column that says AM or PM."""

    fraction: tuple[str, int] | None = None
    """A column of fractions of a second, and its unit in ns."""

    @property
    def names(self) -> tuple[str, ...]:
        fraction = self.fraction[0] if self.fraction else None
        found = (*self.date, self.whole, *self.clock, self.seconds, self.noon, fraction)
        return tuple(dict.fromkeys(filter(None, found)))

    @property
    def main(self) -> str:
        """The column that no time can do without."""
        return self.whole or (self.clock or self.date)[-1]

    def joined(self, cells: Cells) -> Column:
        """The times as they are written, less the `fraction`."""
        if not (self.date or self.clock or self.seconds or self.noon):
            return cells(self.whole or "")
        times = self._date_and_clock(cells) if self.date or self.clock else None
        if self.whole is not None:
            whole = text_of(cells(self.whole))
            times = whole if times is None else where(self.is_whole(whole), whole, times)
        assert times is not None
        if self.seconds:
            seconds = _padded(cells(self.seconds)).fill_null("?")
            longer = times.str.replace(_ENDS_WITH_MINUTE, "${1}:${2}") + ":" + seconds
            times = where(self.takes_seconds(times, cells), longer, times)
        if self.noon:
            longer = times + " " + text_of(cells(self.noon)).fill_null("?")
            times = where(takes_noon(times), longer, times)
        return times

    def is_whole(self, texts: pl.Series) -> pl.Series:
        """Which cells of the column `whole` have both a date and a time of day."""
        if self.whole not in self.clock:
            return texts.str.contains(r":\d|\d{10}")
        is_clock = texts.str.contains(_TIME_OF_DAY)
        if self.digits == 15:
            is_clock |= texts.str.contains(NANO_CLOCK)
        elif not self.count_unit:
            is_clock &= ~texts.str.contains(r"^[3-9]\d{8}$")  # epoch seconds from before 2001
        return ~is_clock & texts.str.contains(r"\d\d\D|\d{9}")

    def takes_seconds(self, times: pl.Series, cells: Cells) -> pl.Series:
        """Which times end with the minute, and have no number beside them that exceeds one."""
        is_too_large = numbers_of(cells(self.seconds or "")) >= 61
        return times.str.contains(_ENDS_WITH_MINUTE) & ~is_too_large.fill_null(False)

    def _date_and_clock(self, cells: Cells) -> pl.Series:
        if not self.clock:
            return self._day(cells)
        clock = self._time_of_day(cells)
        day = self._day(cells) if self.date else clock.clear(len(clock))
        # With a mark for an absent half, the other is not taken for a whole time, nor lost.
        both = day.fill_null("?") + " " + clock.fill_null("?")
        return without(both, day.is_null() & clock.is_null())

    def _day(self, cells: Cells) -> pl.Series:
        if len(self.date) > 1:
            return _joined(cells, self.date, "-")
        column = cells(self.date[0])
        if isinstance(column, pl.Series) and column.dtype == pl.Datetime:
            column = column.dt.date()
        text = text_of(column).str.strip_suffix(".0")
        if text.str.len_bytes().is_between(6, 10).all():
            return text
        text = text.str.replace(r"[T ]0?0:00(?::00(?:\.0+)?)?(?:Z|\+00:00)?$", "")
        days = text.cast(pl.Int32, strict=False)
        is_serial = days.is_between(*SERIAL_DAYS)
        serial = (without(days, ~is_serial) - SERIAL_1970).cast(pl.Date).cast(pl.String)
        return where(is_serial, serial, text)

    def _time_of_day(self, cells: Cells) -> pl.Series:
        if len(self.clock) > 1:
            return _joined(cells, self.clock, ":")
        column = cells(self.clock[0])
        if isinstance(column, pl.Series) and column.dtype == pl.Duration:
            return _clock_text(column.dt.total_nanoseconds())
        if isinstance(column, pl.Series) and column.dtype == pl.Time:
            return column.dt.to_string("%H:%M:%S%.f")
        text = text_of(column)
        if self.count_unit == DAY:  # a spreadsheet's share of the day, good to the millisecond
            return _clock_text((numbers_of(text) * 86_400_000).round() * 10**6).fill_null(text)
        if self.count_unit:
            return _clock_text((numbers_of(text) * self.count_unit).round()).fill_null(text)
        if self.digits == 15:
            return text.str.replace(NANO_CLOCK, "${1}:${2}:${3}.${4}")
        if self.digits:
            return text.str.zfill(self.digits)
        return text.str.strip_prefix("0D").str.strip_prefix("0 days ")  # of kdb+ and pandas


def takes_noon(times: pl.Series) -> pl.Series:
    """Which times have an hour from 1 to 12, and do not say AM or PM themselves."""
    return times.str.contains(r"[ T](?:0?[1-9]|1[0-2]):[\d:.,]+$")


def time_columns_named(
    time: str | None, date: str | None, names: Collection[str]
) -> TimeColumns | None:
    """The columns that may make up the time, beginning with the `time` and `date` that are known.

    >>> time_columns_named("Time", "Day", ["Day", "Time", "Millis", "Price"]).names
    ('Day', 'Time', 'Millis')
    """
    day = _parts(names, _DATE_PARTS, 3) or ((date,) if date else ())
    others = [name for name in names if name != time and name not in day]
    count = named(others, _CLOCK)
    clock = _parts(others, _CLOCK_PARTS, 2) or ((count,) if count else ())
    if time and day and time not in day:
        found = TimeColumns(time, day, (time,))
    elif len(day) == 3:
        found = TimeColumns(None, day, clock)
    else:
        whole = time or date or named(names, "(?:tv)?secs?|seconds")
        if whole is None:
            return None
        found = TimeColumns(whole, (whole,), clock) if clock else TimeColumns(whole)
    others = [name for name in names if name not in found.names]
    return replace(
        found,
        count_unit=_count_unit_in(found.clock),
        seconds=named(others, _CLOCK_PARTS[2]),
        noon=named(others, "ampm|meridiem"),
        fraction=_fraction_among(others),
    )


def given_time_columns(names: Sequence[str], sample: pl.DataFrame | None) -> TimeColumns:
    """The columns of `time = "A+B+..."`, which run from the coarsest to the finest."""

    def looks_like(name: str, usual_name: str, cell: str) -> bool:
        if sample is None:
            return bool(named([name], usual_name))
        return text_of(sample[name]).str.contains(cell).any()

    has_year = len(names) > 2 and looks_like(names[0], _DATE_PARTS[0], r"^\d{4}$")
    size = 3 if has_year else 1
    fraction = _fraction_among(names[-1:])
    is_after_clock = len(names) == size + 2 and looks_like(names[size], ".*time.*", r":|^\d{3}")
    if not fraction and (is_after_clock or len(names) == 2):
        coarse = TimeColumns(names[0])
        if is_after_clock:
            coarse = TimeColumns(None, tuple(names[:size]), (names[size],))
        if looks_like(names[-2], "", r"(?:^|[ T])\d\d?:?\d\d$"):
            return replace(coarse, seconds=names[-1])
    if not fraction and (is_after_clock or len(names) == size + 4):
        fraction = names[-1], 10**6 if sample is None else fraction_unit(sample[names[-1]])
    if fraction:
        names = names[:-1]
    if len(names) > size + 3:
        raise InputError("a time has at most a date, hour, minute, second and fraction")
    if len(names) == 1:
        return TimeColumns(names[0], fraction=fraction)
    date, clock = tuple(names[:size]), tuple(names[size:])
    return TimeColumns(None, date, clock, count_unit=_count_unit_in(clock), fraction=fraction)


def fraction_unit(fractions: Column) -> int:
    """The coarsest unit, in ns, in which all these stay below a second."""
    largest = numbers_of(fractions).max()
    largest = largest if isinstance(largest, float) and largest else 1.0
    return next((unit for unit in (SECOND, 10**6, 10**3) if largest * unit < SECOND), 1)


def counts_from_midnight(name: str) -> bool:
    """Whether a column's name says that it counts the time since midnight."""
    return bool(named([name], ".*(?:ofday|midnight).*"))


def _count_unit_in(clock: Sequence[str]) -> int:
    """The unit that a name such as `ms_of_day` states, or 0."""
    if len(clock) == 1 and counts_from_midnight(clock[0]):
        units = {"sec": SECOND, "ms|milli": 10**6, "us|micro": 10**3, "ns|nano": 1}
        return next((unit for start, unit in units.items() if named(clock, f"(?:{start}).*")), 0)
    return 0


def _fraction_among(names: Collection[str]) -> tuple[str, int] | None:
    for unit, pattern in _FRACTIONS.items():
        name = named(names, pattern)
        if name:
            return name, unit
    return None


def _parts(names: Collection[str], patterns: Sequence[str], least: int) -> tuple[str, ...]:
    found = [named(names, pattern) for pattern in patterns]
    return tuple(filter(None, found)) if all(found[:least]) else ()


def _padded(column: Column) -> pl.Series:
    """Numbers with at least two digits before any fraction."""
    return text_of(column).str.replace(r"\.0$", "").str.replace(r"^(\d)(\.\d+)?$", "0${1}${2}")


def _joined(cells: Cells, names: Sequence[str], mark: str) -> pl.Series:
    parts = [_padded(cells(name)) for name in names]
    return pl.select(pl.concat_str(parts, separator=mark)).to_series()


def _clock_text(nanoseconds: pl.Series) -> pl.Series:
    counts = nanoseconds.cast(pl.Int64, strict=False)
    counts = without(counts, ~counts.is_between(0, DAY - 1))
    return counts.cast(pl.Time).dt.to_string("%H:%M:%S%.f")
