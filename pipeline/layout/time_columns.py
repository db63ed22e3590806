"""A time that is spread over several columns, and putting it together as text."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import PurePath

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.names import named, speaks_of_time
from pipeline.layout.table import as_text, decoded
from pipeline.layout.time_endings import has_odd_endings, with_plain_endings
from pipeline.ticks.time_text import DAY, SECOND

SERIAL_DAYS = (20_000, 80_000)
"""A spreadsheet's dates from 1954 to 2119, as it counts them: in days since 1899-12-30."""

SERIAL_1970 = 25_569

_OWNER = "(?:update|trade|quote|event|time|timestamp|stamp|ts|timem|tv)?"
_FRACTIONS = {
    10**6: f"{_OWNER}(?:milli(?:s|secs?|seconds?)?|msecs?|ms)",
    10**3: f"{_OWNER}(?:micro(?:s|secs?|seconds?)?|usecs?|us)",
    1: f"{_OWNER}(?:nano(?:s|secs?|seconds?)?|nsecs?|ns)",
}
_ANY_FRACTION = f"{_OWNER}(?:subsec(?:ond)?s?|frac(?:tion(?:al)?)?(?:sec(?:ond)?s?)?)"
_DATE_AND_CLOCK = r"^\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}[ T]\d\d?:\d\d"
_EPOCH = r"^1\d{9}(?:\d{3}){0,3}(?:\.\d+)?$"
_DATE_PARTS = ("year|yyyy|yr", "month|mon|mo|mth", "day|dd|dy|dom")
_CLOCK_PARTS = ("hours?|hh|hr", "minutes?|mins?|mm|mi|mn", "seconds?|secs?|ss")
_CLOCK = ".*(?:ofday|midnight).*|hhmm(?:ss[a-z]*)?|hms|tod|clock"
_NANO_CLOCK = r"^([0-2]\d)([0-5]\d)([0-5]\d)(\d{9})$"  # HHMMSS and nanoseconds, as in Daily TAQ


@dataclass(frozen=True)
class TimeColumns:
    """Either `whole` is one column with date and time, or `date` and `clock` hold them apart."""

    whole: str | None = None
    date: tuple[str, ...] = ()
    """One column, or those of the year, the month and the day."""

    clock: tuple[str, ...] = ()
    """One column, or those of the hour, the minute and perhaps the second."""

    digits: int = 0
    """Of a time of day that is written as one number, and so may have lost its leading zeros."""

    count_unit: int = 0
    """In ns, of a time of day that counts from midnight."""

    fraction: tuple[str, int] | None = None
    """A column of fractions of a second, and its unit in ns."""

    noon: str | None = None
    """A column that says AM or PM."""

    seconds: str | None = None
    """A column of seconds, beside a clock that ends with the minute."""

    has_odd_endings: bool = False

    @property
    def names(self) -> tuple[str, ...]:
        found = (self.whole, *self.date, *self.clock, self.seconds, self.noon)
        return tuple(filter(None, (*found, self.fraction and self.fraction[0])))

    def cells(self, frame: pl.DataFrame) -> pl.Series:
        """The times as they stand in the table, less the `fraction`."""
        cells = self._cells(frame)
        if self.seconds:
            minutes = cells.str.replace(r"([ T]\d\d)(\d\d)$", "${1}:${2}")
            cells = minutes + ":" + _joined(frame, [self.seconds], "").fill_null("?")
        if self.has_odd_endings:
            cells = with_plain_endings(cells)
        return cells + " " + _text(frame[self.noon]).fill_null("?") if self.noon else cells

    def _cells(self, frame: pl.DataFrame) -> pl.Series:
        if self.whole is not None:
            column = frame[self.whole]
            return column if column.dtype == pl.Datetime else decoded(column)
        day = self._day(frame)
        if not self.clock:
            return day
        clock = self._clock(frame)
        # With a mark for an absent half, the other is not taken for a whole time, nor lost.
        both = day.fill_null("?") + " " + clock.fill_null("?")
        return both.set(day.is_null() & clock.is_null(), None)

    def _day(self, frame: pl.DataFrame) -> pl.Series:
        if len(self.date) > 1:
            return _joined(frame, self.date, "-")
        column = frame[self.date[0]]
        text = _text(column.dt.date() if column.dtype == pl.Datetime else column)
        if text.str.len_bytes().is_between(5, 10).all() and text.str.len_bytes().min() != 5:
            return text
        text = text.str.replace(r"[T ]0?0:00(?::00(?:\.0+)?)?$", "")
        days = text.cast(pl.Int32, strict=False)
        is_serial = days.is_between(*SERIAL_DAYS).fill_null(False)
        serial = (days.set(~is_serial, None) - SERIAL_1970).cast(pl.Date).cast(pl.String)
        return serial.zip_with(is_serial, text)

    def _clock(self, frame: pl.DataFrame) -> pl.Series:
        if len(self.clock) > 1:
            return _joined(frame, self.clock, ":")
        column = frame[self.clock[0]]
        if column.dtype == pl.Duration:
            return _time_of_day(column.dt.total_nanoseconds())
        if column.dtype == pl.Time:
            return column.dt.to_string("%H:%M:%S%.f")
        text = _text(column)
        if self.count_unit == DAY:  # a spreadsheet's share of the day, good to the millisecond
            milliseconds = (as_numbers(text) * 86_400_000).round()
            return _time_of_day(milliseconds.cast(pl.Int64, strict=False) * 10**6).fill_null(text)
        if self.count_unit:
            counts = (as_numbers(text) * self.count_unit).round()
            return _time_of_day(counts.cast(pl.Int64, strict=False)).fill_null(text)
        return text.str.zfill(self.digits) if self.digits else _as_clock(text)


def find_time_columns(columns: dict[str, str], sample: pl.DataFrame) -> TimeColumns:
    """The columns that make up the time, beginning with the `time` and `date` found by name."""
    found = _date_and_clock(columns, sample)
    found = replace(found, has_odd_endings=has_odd_endings(found.cells(sample)))
    seconds = named((name for name in sample.columns if name not in found.names), _CLOCK_PARTS[2])
    if seconds and _are_seconds_of(found, sample, seconds):
        found = replace(found, seconds=seconds)
    noon = named(sample.columns, "ampm|meridiem")
    if noon is None or (cells := found.cells(sample)).dtype != pl.String:
        return found
    # A clock that runs to 24, or says AM itself, needs no such column.
    is_whole = cells.str.contains(r"(?i)[AP]M|[ T](?:00|1[3-9]|2\d):").any()
    return found if is_whole or not cells.str.contains(":").any() else replace(found, noon=noon)


def only_column_of_times(sample: pl.DataFrame) -> str | None:
    """Whatever its name, the column whose values are times, if there is just one."""
    found = []
    for column in sample:
        pattern = f"{_DATE_AND_CLOCK}|{_EPOCH}" if speaks_of_time(column.name) else _DATE_AND_CLOCK
        texts = _text(column)
        if texts.str.contains(pattern).sum() > len(texts) / 2 and texts.n_unique() > 1:
            found.append(column.name)
    return found[0] if len(found) == 1 else None


def lacks_date(columns: dict[str, str], sample: pl.DataFrame, given: str | None) -> bool:
    """Whether the table has plain times of day, and nothing that could be their date."""
    if "date" in columns or "date" in sample or "+" in (given or ""):
        return False
    if _parts(sample.columns, _DATE_PARTS, 3):
        return False
    column = sample[columns["time"]]
    if column.dtype.is_temporal():
        return column.dtype in (pl.Time, pl.Duration)
    is_clock = _as_clock(_text(column)).str.contains(r"^\d\d?:\d\d[\d:.,]*(?i: ?[AP]M)?$")
    return is_clock.sum() > column.count() / 2


def date_in_name(path: str) -> str | None:
    """The date in a file's name, if there is just one.

    >>> date_in_name("taq/EQY_US_ALL_TRADE_20240315.gz"), date_in_name("2024-03-01_2024-03-15.csv")
    ('2024-03-15', None)
    """
    pattern = r"(?<!\d)((?:19|20)\d\d)[-_.]?(0[1-9]|1[0-2])[-_.]?([0-3]\d)(?!\d)"
    dates = set(re.findall(pattern, PurePath(path).name))
    return "-".join(dates.pop()) if len(dates) == 1 else None


def _date_and_clock(columns: dict[str, str], sample: pl.DataFrame) -> TimeColumns:
    taken = {name for field, name in columns.items() if field not in ("time", "date")}
    free = [name for name in sample.columns if name not in taken]
    time, ymd = columns["time"], _parts(free, _DATE_PARTS, 3)
    date = ymd or ((columns["date"],) if "date" in columns else ())
    if date and time not in date and _is_time_of_day(sample[time]):
        return _with_clock(date, (time,), sample)
    is_only_a_date = time in ymd or not _text(sample[time]).str.contains(r":\d|\d{10}").any()
    if is_only_a_date and (clock := _parts(free, _CLOCK_PARTS, 2)):
        return TimeColumns(date=ymd or (time,), clock=clock)
    if is_only_a_date and (count := named((name for name in free if name != time), _CLOCK)):
        return _with_clock(ymd or (time,), (count,), sample)
    return TimeColumns(date=ymd) if time in ymd else TimeColumns(time)


def given_time_columns(where: str, names: Sequence[str], sample: pl.DataFrame) -> TimeColumns:
    """The columns of `--column time=A+B+...`, which run from the coarsest to the finest."""
    fraction = None
    unit = next((unit for unit, name in _FRACTIONS.items() if named(names[-1:], name)), None)
    has_year = len(names) > 2 and _text(sample[names[0]]).str.contains(r"^\d{4}$").any()
    size = 3 if has_year else 1
    if not unit and len(names) in (2, size + 2):
        coarse = given_time_columns(where, names[:-1], sample)
        is_hour = bool(coarse.clock) and _text(sample[coarse.clock[0]]).str.len_chars().lt(3).all()
        if not is_hour and _are_seconds_of(coarse, sample, names[-1]):
            return replace(coarse, seconds=names[-1])
    is_after_clock = len(names) == size + 2 and _text(sample[names[size]]).str.contains(":").any()
    if len(names) > 1 and (unit or is_after_clock or len(names) == size + 4):
        fraction = names[-1], unit or _unit_by_size(sample[names[-1]])
        names = names[:-1]
    if len(names) > size + 3:
        raise InputError(f"{where}: a time has at most a date, hour, minute, second and fraction")
    if len(names) == 1:
        return TimeColumns(names[0], fraction=fraction)
    return replace(_with_clock(tuple(names[:size]), tuple(names[size:]), sample), fraction=fraction)


def find_fraction(sample: pl.DataFrame, used: Sequence[str], step: int) -> tuple[str, int] | None:
    """A column of milliseconds or the like, which fills the `step` of a coarser time, in ns."""
    free = [name for name in sample.columns if name not in used]
    for stated, pattern in (*_FRACTIONS.items(), (None, _ANY_FRACTION)):
        for name in (name for name in free if named([name], pattern)):
            unit = stated or _unit_by_size(sample[name])
            counts = as_numbers(sample[name]).drop_nulls()
            if len(counts) and (counts * unit).is_between(0, min(step, SECOND) - 1).mean() > 0.99:  # type: ignore[operator]
                return name, unit
    return None


def _are_seconds_of(found: TimeColumns, sample: pl.DataFrame, name: str) -> bool:
    """Whether the times end with the minute, and this column's numbers fit into one."""
    cells = found.cells(sample)
    if cells.dtype != pl.String or (found.digits and found.digits != 4):
        return False
    is_minute = cells.str.contains(r"\d[ T]\d\d?:\d\d$" if not found.digits else r" \d{4}$")
    fits = as_numbers(sample[name]).is_between(0, 61, closed="left")
    return (is_minute & fits).sum() > 0.9 * len(cells) and as_numbers(sample[name]).max() != 0


def _unit_by_size(fractions: pl.Series) -> int:
    """The coarsest unit, in ns, in which all these stay below a second."""
    largest = as_numbers(fractions).max()
    largest = largest if isinstance(largest, float) and largest else 1.0
    return next((unit for unit in (SECOND, 10**6, 10**3) if largest * unit < SECOND), 1)


def _with_clock(date: tuple[str, ...], clock: tuple[str, ...], sample: pl.DataFrame) -> TimeColumns:
    """Tell 93005 for 9:30:05 from a count since midnight, whose last digits run on to 99."""
    plain = TimeColumns(date=date, clock=clock)
    if len(clock) != 1 or sample[clock[0]].dtype.is_temporal():
        return plain
    texts = _text(sample[clock[0]]).drop_nulls().str.replace(",", ".", literal=True)
    texts = texts.filter(texts.str.contains(r"^\d{1,14}(?:\.\d+)?$"))
    if len(texts) <= sample[clock[0]].count() / 2:
        return plain
    numbers, whole = texts.cast(pl.Float64), texts.str.replace(r"\..*", "")
    if (numbers < 1).all() and (numbers > 0).any():
        return replace(plain, count_unit=DAY)
    longest = max(map(len, whole))
    digits = next((width for width in (4, 6, 9) if width >= longest), 0)
    is_clock = whole.str.zfill(digits).str.contains(r"^[0-2]\d[0-5]\d(?:[0-5]\d(?:\d{3})?)?$")
    if is_clock.sum() >= 0.98 * len(texts) and not named(clock, ".*(?:ofday|midnight).*"):
        return replace(plain, digits=digits * (not texts.str.contains(".", literal=True).any()))
    largest = max(numbers.quantile(0.98) or 0, 1)
    unit = next((unit for unit in (SECOND, 10**6, 10**3) if largest * unit < DAY), 1)
    return replace(plain, count_unit=10**6 if named(clock, "ms.*") else unit)


def _is_time_of_day(column: pl.Series) -> bool:
    if column.dtype.is_temporal():
        return column.dtype in (pl.Time, pl.Duration)
    texts = _as_clock(_text(column).drop_nulls())
    return texts.str.contains(r"^(?:\d\d?:\d\d|\d{1,9}(?:[.,]\d+)?$)").sum() >= len(texts) / 2


def _parts(names: Sequence[str], patterns: Sequence[str], least: int) -> tuple[str, ...]:
    found = [named(names, pattern) for pattern in patterns]
    return tuple(filter(None, found)) if all(found[:least]) else ()


def _joined(frame: pl.DataFrame, names: Sequence[str], mark: str) -> pl.Series:
    parts = [_text(frame[name]).str.replace(r"\.0$", "") for name in names]
    padded = [part.str.replace(r"^(\d)(\.\d+)?$", "0${1}${2}") for part in parts]
    return pl.select(pl.concat_str(padded, separator=mark)).to_series()


def _time_of_day(nanoseconds: pl.Series) -> pl.Series:
    valid = nanoseconds.set(~nanoseconds.is_between(0, DAY - 1).fill_null(False), None)
    return valid.cast(pl.Time).dt.to_string("%H:%M:%S%.f")


def _as_clock(text: pl.Series) -> pl.Series:
    """kdb+ and pandas write a time of day as 0D09:30:00 and 0 days 09:30:00."""
    if (text.str.len_bytes() == 15).any():
        text = text.str.replace(_NANO_CLOCK, "${1}:${2}:${3}.${4}")
    return text.str.strip_prefix("0D").str.strip_prefix("0 days ")


def _text(column: pl.Series) -> pl.Series:
    return decoded(column).str.strip_chars()


def as_numbers(column: pl.Series) -> pl.Series:
    """Counts of days or of smaller units, with either decimal mark; null for the rest."""
    text = as_text(column).str.strip_chars().str.replace(",", ".", literal=True)
    return text.cast(pl.Float64, strict=False)
