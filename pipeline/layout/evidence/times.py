"""Which columns hold a table's times, and in which format and zone, as its rows show it."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import mostly, numbers_of, text_of
from pipeline.layout.clock import Clock
from pipeline.layout.layout import Layout, make_clock
from pipeline.layout.names import SYNONYMS, is_time_of_receipt, named, simplify, speaks_of_time
from pipeline.layout.table import Batches
from pipeline.layout.time_columns import (
    FRACTION_OWNER,
    NANO_CLOCK,
    SERIAL_DAYS,
    TimeColumns,
    counts_from_midnight,
    fraction_unit,
    takes_noon,
    time_columns_named,
)
from pipeline.layout.time_formats import (
    DOTNET,
    SERIAL,
    formats_of,
    read_formatted,
    with_plain_endings,
)
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import DAY, HOUR, MINUTE, SECOND
from pipeline.ticks.times import Times, read_clock, to_utc

_SMALLEST_EPOCH = 10**8 * SECOND
"""March 1973. A smaller number is more likely a count of days, or of seconds since midnight."""

_STEPS = (DAY, MINUTE, SECOND, 10**6, 10**3, 1)
_SPREADSHEET_STEP = 10_000 * SECOND  # what is left of an epoch number that keeps six digits
_DOTNET_RANGE = (630 * 10**15, 650 * 10**15)  # 1997 to 2060, or as nanoseconds about 1990
_ANY_FRACTION = f"{FRACTION_OWNER}(?:subsec(?:ond)?s?|frac(?:tion(?:al)?)?(?:sec(?:ond)?s?)?)"
_DATE_AND_CLOCK = r"^\d{1,4}[-/.]\w{1,3}[-/.]\d{2,4}[ T]\d\d?:\d\d"
_EPOCH = r"^1\d{9}(?:\d{3}){0,3}(?:\.\d+)?$"

_ZURICH_FROM = np.datetime64("2018-12-16", "ns").astype(np.int64)
_FRIDAY, _SUNDAY = 1, 3  # days since a Thursday, as 1970-01-01 was
_LEAST_VOTES = 3


def only_column_of_times(sample: pl.DataFrame) -> str | None:
    """Whatever its name, the column whose values are times, if there is just one."""
    found = []
    for column in sample:
        pattern = f"{_DATE_AND_CLOCK}|{_EPOCH}" if speaks_of_time(column.name) else _DATE_AND_CLOCK
        texts = text_of(column)
        if mostly(texts.str.contains(pattern)) and texts.n_unique() > 1:
            found.append(column.name)
    return found[0] if len(found) == 1 else None


def lacks_date(clock: Clock, sample: pl.DataFrame) -> bool:
    """Whether the table has times of day, and nothing that could be their date."""
    if clock.columns.date or clock.unit or "date" in sample:
        return False
    column = sample[clock.columns.names[0]]
    if column.dtype.is_temporal():
        return column.dtype in (pl.Time, pl.Duration)
    pattern = r"^(?:0D|0 days )?\d\d?:\d\d[\d:.,]*(?i: ?[AP]M)?$|" + NANO_CLOCK
    return bool(clock.columns.count_unit) or mostly(
        text_of(column).drop_nulls().str.contains(pattern)
    )


def settle_clock(
    layout: Layout, sample: pl.DataFrame, whole: Batches, settings: InputSettings
) -> Clock:
    """The layout's clock with nothing left open. What stays ambiguous is an error."""
    assert layout.clock is not None
    clock = _settled(layout.clock, sample, whole)
    if layout.vendor.may_keep_summer_time and not settings.time_zone:
        return _with_summer_time(clock, whole())
    if settings.time or "time" in layout.vendor.fields:
        return clock
    taken = (*layout.columns.values(), *clock.columns.names)
    free = [name for name in sample.columns if name not in taken]
    step = _step(clock.as_shown(sample.get_column)[0])
    subseconds = named(free, _ANY_FRACTION)
    if subseconds and not clock.columns.fraction:
        fraction = subseconds, fraction_unit(sample[subseconds])
        if _fills(fraction, step, sample):
            return replace(clock, columns=replace(clock.columns, fraction=fraction))
    if step == 1 or clock.columns.fraction or settings.time_format or settings.time_unit:
        return clock

    date = clock.columns.date[0] if len(clock.columns.date) == 1 else None
    others = [name for name in free if speaks_of_time(name) and not is_time_of_receipt(name)]
    for name in sorted(others, key=lambda name: simplify(name) not in SYNONYMS["time"].split()):
        columns = time_columns_named(name, date, ())
        assert columns is not None
        try:
            other = _settled(make_clock(columns, free, settings, layout.vendor), sample, whole)
        except InputError:
            continue
        if _is_finer(other, clock, sample) or _has_lost_digits(clock, other, sample, whole):
            return other
    return clock


def _settled(clock: Clock, sample: pl.DataFrame, whole: Batches) -> Clock:
    """Keep the columns that the times need, and find the one format that they have."""
    if clock.zone is not None:
        to_utc(np.zeros(1, np.int64), clock.zone)  # refuses an unknown zone
    columns = _needed_columns(clock.columns, sample)
    if lacks_date(clock, sample):
        raise _unreadable(text_of(sample[columns.names[0]]), columns.names)
    bare = replace(columns, fraction=None)
    clock = replace(clock, columns=bare, may_be_compact=False)
    written = bare.joined(sample.get_column)
    assert isinstance(written, pl.Series)
    texts = text_of(written).drop_nulls()
    is_open = clock.format is None and clock.unit is None and written.dtype != pl.Datetime
    if is_open:
        batches = (text_of(bare.joined(batch.get_column)) for batch in whole())
        clock = replace(clock, format=_format(clock, texts, batches))

    times, is_local = clock.as_shown(sample.get_column)
    is_read = times != NO_TIME
    if len(texts) and not is_read.any():
        raise _unreadable(texts, columns.names)
    is_small = is_read & ~is_local & (times >= 0) & (times < _SMALLEST_EPOCH)
    if is_open and clock.format is None and is_small.sum() > is_read.sum() / 2:
        example = text_of(written)[int(is_small.argmax())]
        if "-" not in example:
            raise InputError(
                f"the time {example!r} is too small for an epoch number; if it is one, give "
                "--time-unit. For a spreadsheet's dates give --time-format serial, and for a time "
                "of day add the date with --column time=DATE+TIME"
            )
    if columns.fraction and _fills(columns.fraction, _step(times), sample):
        clock = replace(clock, columns=columns)
    return _with_needed_zone_column(clock, sample, is_read)


def _unreadable(texts: pl.Series, names: Iterable[str]) -> InputError:
    return InputError(
        f"cannot read a time like {texts.drop_nulls()[0][:60]!r}, with its date, from "
        f"{' and '.join(names)}; give --time-format, as in '%d/%m/%Y %H:%M:%S%.f', or "
        "--column time=NAME. A time of day needs a column `date`, or a date in the file's name"
    )


def _with_needed_zone_column(clock: Clock, sample: pl.DataFrame, is_read: Times) -> Clock:
    if clock.zone_column is None:
        return clock
    times, zones = replace(clock, zone=None).read(sample.get_column)
    is_lost = is_read & (times == NO_TIME)
    if is_lost.sum() > is_read.sum() / 2:
        offset = text_of(sample[clock.zone_column])[int(is_lost.argmax())]
        raise InputError(
            f"cannot tell which offset from UTC {clock.zone_column} means by {str(offset)[:40]!r}; "
            "write it like -05:00, or give --time-zone"
        )
    return clock if zones else replace(clock, zone_column=None)


def _needed_columns(columns: TimeColumns, sample: pl.DataFrame) -> TimeColumns:
    cells = sample.get_column
    if len(columns.clock) == 1 and not (columns.digits or columns.count_unit):
        columns = _with_clock_numbers(columns, sample[columns.clock[0]])
    if columns.whole and columns.clock:
        column = sample[columns.whole]
        is_whole = column.dtype not in (pl.Time, pl.Duration) and mostly(
            columns.is_whole(text_of(column).drop_nulls())
        )
        columns = replace(columns, date=(), clock=()) if is_whole else replace(columns, whole=None)
    if columns.seconds:
        times = text_of(replace(columns, seconds=None, noon=None).joined(cells))
        seconds = numbers_of(sample[columns.seconds])
        fits = columns.takes_seconds(times, cells) & (seconds >= 0)
        if fits.sum() <= 0.9 * sample.height or seconds.max() == 0:
            columns = replace(columns, seconds=None)
    if columns.noon:
        times = text_of(replace(columns, noon=None).joined(cells))
        if takes_noon(times).sum() <= 0.98 * sample.height:
            columns = replace(columns, noon=None)
    return columns


def _with_clock_numbers(columns: TimeColumns, clock: pl.Series) -> TimeColumns:
    """Tell 93005 for 9:30:05 from a count since midnight, whose last digits run on to 99."""
    if clock.dtype.is_temporal():
        return columns
    texts = text_of(clock).drop_nulls().str.replace(",", ".", literal=True)
    is_count = counts_from_midnight(clock.name)
    if texts.str.contains(NANO_CLOCK).sum() > 0.98 * len(texts) and not is_count:
        return replace(columns, digits=15)
    texts = texts.filter(texts.str.contains(r"^\d{1,14}(?:\.\d+)?$"))
    if len(texts) <= clock.count() / 2:
        return columns
    numbers, whole = texts.cast(pl.Float64), texts.str.replace(r"\..*", "")
    if (numbers < 1).all() and (numbers > 0).any():
        return replace(columns, count_unit=DAY)
    longest = max(map(len, whole))
    digits = next((width for width in (4, 6, 9) if width >= longest), 0)
    is_clock = whole.str.zfill(digits).str.contains(r"^[0-2]\d[0-5]\d(?:[0-5]\d(?:\d{3})?)?$")
    if is_clock.sum() >= 0.98 * len(texts) and not is_count:
        has_fractions = texts.str.contains(".", literal=True).any()
        return columns if has_fractions else replace(columns, digits=digits)
    largest = max(numbers.quantile(0.98) or 0, 1)
    unit = next((unit for unit in (SECOND, 10**6, 10**3) if largest * unit < DAY), 1)
    return replace(columns, count_unit=10**6 if named([clock.name], "ms.*") else unit)


def _fills(fraction: tuple[str, int], step: int, sample: pl.DataFrame) -> bool:
    """Whether a column of milliseconds or the like fits into the `step` of a coarser time."""
    name, unit = fraction
    counts = numbers_of(sample[name]).drop_nulls()
    return (counts * unit).is_between(0, min(step, SECOND) - 1).sum() > 0.99 * len(counts)


def _format(clock: Clock, texts: pl.Series, whole: Iterable[pl.Series]) -> str | None:
    """The format of most of the texts, or None if they are RFC 3339 or epoch numbers.

    Day and month are told apart by the first batch of the `whole` column that can.
    """
    if _may_be_dotnet(texts):
        raise InputError(
            f"the time {texts[0][:40]!r} may be .NET's ticks or epoch nanoseconds around 1990; "
            f"give --time-format {DOTNET}, or else --time-unit ns"
        )
    texts = with_plain_endings(texts)
    shapes = Counter(formats_of(text) for text in texts.gather_every(max(len(texts) // 25, 1)))
    formats = next((shape for shape, _ in shapes.most_common() if shape), ())
    best = max((_count(texts, each) for each in formats), default=0)
    usual = np.count_nonzero(read_clock(texts)[0] != NO_TIME)
    is_compact = best and formats[0].startswith("%Y%m%d")  # also reads as a time in the 1970s
    if best < usual or (best == usual and not is_compact):
        return SERIAL if _are_serial_dates(clock.columns.names[0], texts) else None
    if len(formats) == 1:
        return formats[0]
    for batch in map(with_plain_endings, whole):
        day_first, month_first = (_count(batch, each) for each in formats)
        # One mistyped date must not decide for a whole file.
        if abs(day_first - month_first) > min(len(batch) // 100, 10):
            return formats[day_first < month_first]
    if clock.is_month_first:
        return formats[1]
    raise InputError(
        f"in {texts[0]!r} either the day or the month may come first; "
        f"give --time-format '{formats[0]}' or --time-format '{formats[1]}'"
    )


def _count(texts: pl.Series, time_format: str) -> int:
    return int(np.count_nonzero(read_formatted(texts, time_format) != NO_TIME))


def _are_serial_dates(name: str, texts: pl.Series) -> bool:
    """Tell a spreadsheet's dates from seconds since midnight, which are numbers of the same size.

    Either the column's name says so, or the long fractions come out as whole milliseconds.
    """
    days = numbers_of(texts)
    if not mostly(days.is_between(*SERIAL_DAYS)):
        return False
    milliseconds = days.filter(texts.str.contains(r"[.,]\d{7}")) * 86_400_000
    is_whole = (milliseconds - milliseconds.round()).abs() < 0.06
    is_second = (milliseconds / 1000 - (milliseconds / 1000).round()).abs() < 0.005
    has_fractions = len(milliseconds) > len(days) / 2
    is_exact = has_fractions and (is_whole | is_second).sum() > 0.95 * len(milliseconds)
    return is_exact or bool(re.search("(?i)dat[eu]|day|stamp", name))


def _may_be_dotnet(texts: pl.Series) -> bool:
    """Whether these numbers could be .NET's. The ticks of 1990 came in whole seconds."""
    counts = texts.cast(pl.Int64, strict=False)
    return mostly(counts.is_between(*_DOTNET_RANGE) & (counts % SECOND != 0))


def _step(times: Times) -> int:
    """The coarsest unit in which all these times are whole."""
    times = times[times != NO_TIME]
    return next(step for step in _STEPS if not (times % step).any())


def _both(one: Clock, other: Clock, rows: pl.DataFrame) -> tuple[Times, Times]:
    """Two clocks' times, in the rows that have both."""
    times, others = one.as_shown(rows.get_column)[0], other.as_shown(rows.get_column)[0]
    has_both = (times != NO_TIME) & (others != NO_TIME)
    return times[has_both], others[has_both]


def _is_finer(other: Clock, clock: Clock, sample: pl.DataFrame) -> bool:
    """Whether `other` has the same times with more digits. A bar's end is always as far ahead."""
    finer, times = _both(other, clock, sample)
    step, count = _step(times), np.count_nonzero(clock.as_shown(sample.get_column)[0] != NO_TIME)
    agrees = np.count_nonzero(np.abs(finer - times) < step) > 0.99 * count
    return bool(agrees) and _step(finer) < step and len(np.unique(finer - times)) > 1


def _has_lost_digits(clock: Clock, other: Clock, sample: pl.DataFrame, whole: Batches) -> bool:
    """Whether a spreadsheet has rounded some epoch numbers, whose times `other` still has."""
    times, others = _both(clock, other, sample)
    is_epoch = clock.format is None and not clock.as_shown(sample.get_column)[1].any()
    if not is_epoch or _step(times) < SECOND or (_step(others) == DAY and _step(times) < DAY):
        return False
    for batch in whole():
        times, others = _both(clock, other, batch)
        differ = times != others
        is_rounded = (times % _SPREADSHEET_STEP == 0) & (np.abs(times - others) < 60 * DAY)
        if differ.sum() >= _LEAST_VOTES:
            return bool(is_rounded[differ].mean() > 0.9)
    return False


def _with_summer_time(clock: Clock, batches: Iterable[pl.DataFrame]) -> Clock:
    """Read on until a summer weekend shows which clock a file from HistData keeps.

    The vendor gives its time as UTC-5 all year. Users have found summer time in its files: New
    York's before 2018-12-16, and since then Zurich's, less six hours. The market's weekend runs
    from 17:00 to 17:00 on a clock with summer time, and in summer from 16:00 on one without.
    """
    fridays = sundays = 0
    for batch in batches:
        times = clock.as_shown(batch.get_column)[0]
        day, minute = times // DAY % 7, times % DAY // MINUTE
        is_telling = (minute >= 16 * 60 + 5) & (minute < 16 * 60 + 55) & (times != NO_TIME)
        times = times[is_telling & np.isin(day, (_FRIDAY, _SUNDAY))]
        if not len(times):
            continue
        is_late = times[0] >= _ZURICH_FROM
        zone, lag = ("Europe/Zurich", 6 * HOUR) if is_late else ("America/New_York", 0)
        summer_days = times[to_utc(times + lag, zone) == times + 4 * HOUR] // DAY % 7
        fridays += int(np.sum(summer_days == _FRIDAY))
        sundays += int(np.sum(summer_days == _SUNDAY))
        if abs(fridays - sundays) >= _LEAST_VOTES:
            return replace(clock, zone=zone, lag=lag) if fridays > sundays else clock
    return clock
