"""Times that are neither RFC 3339 nor epoch numbers: finding their format, and reading it."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.time_columns import SERIAL_1970, SERIAL_DAYS, as_numbers
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import Times, as_times, read_clock

SERIAL = "serial"
"""The format of a spreadsheet's dates, which count days."""

DOTNET = "dotnet"
"""The format of .NET's `DateTime.Ticks`, which count 100 ns from the year 1."""

_DOTNET_1970 = 621_355_968 * 10**9
_DOTNET_RANGE = (630 * 10**15, 650 * 10**15)  # 1997 to 2060, or as nanoseconds about 1990

_DATES = {
    r"\d{4}([-/.])\d\d?\1\d\d?": ["%Y_%m_%d"],
    r"\d\d?(\.)\d\d?\.\d{4}": ["%d.%m.%Y"],  # nobody puts the month first between dots
    r"\d\d?([-/])\d\d?\1\d{4}": ["%d_%m_%Y", "%m_%d_%Y"],
    r"\d\d?(\.)\d\d?\.\d\d": ["%d.%m.%y"],
    r"\d\d?([-/])\d\d?\1\d\d": ["%d_%m_%y", "%m_%d_%y"],
    r"\d\d?([- /])[A-Za-z]{3,9}\1\d{4}": ["%d_%B_%Y"],
    r"\d\d?([- /])[A-Za-z]{3,9}\1\d\d": ["%d_%B_%y"],
    r"\d\d[A-Za-z]{3}\d{4}()": ["%d%B%Y"],  # SAS and Stata
    r"[A-Za-z]{3}, \d\d?( )[A-Za-z]{3} \d{4}": ["%a, %d %B %Y"],
    r"[A-Za-z]{3,9}( )\d\d?, \d{4}": ["%B %d, %Y"],
    r"(?:19|20)\d\d[01]\d[0-3]\d()": ["%Y%m%d"],
}
_CLOCKS = {
    r"\d\d?:\d\d:\d\d:\d{3}": "%H:%M:%S:%3f",
    r"\d\d?:\d\d:\d\d:\d{6}": "%H:%M:%S:%6f",
    r"\d\d?:\d\d:\d\d(?:[.,]\d+)?": "%H:%M:%S%.f",
    r"\d\d\.\d\d\.\d\d(?:\.\d+)?": "%H.%M.%S%.f",
    r"\d\d?:\d\d": "%H:%M",
    r"\d{9}": "%H%M%S%3f",
    r"\d{6}(?:\.\d+)?": "%H%M%S%.f",
    r"\d{4}": "%H%M",
}
_ENDING = re.compile(r"(?P<noon> ?[AaPp][Mm])?(?P<utc> ?(?:Z|UTC|GMT)?)(?P<offset>[-+][\d:]+)?")
_LATEST_MICROSECOND = 2**63 // 1000 - 86_400_000_000  # a day's room for the zone


def guess_time_format(where: str, sample: pl.Series, whole: Iterable[pl.Series]) -> str | None:
    """The format of most of `sample`, or None if the common parser reads it.

    Day and month are told apart by the first batch of the `whole` column that can.
    """
    texts = sample.drop_nulls().str.strip_chars()
    step = max(len(texts) // 25, 1)
    shapes = Counter(_formats(text) for text in texts.gather_every(step))
    formats = next((shape for shape, _ in shapes.most_common() if shape), ())
    counts = [_count(texts, each) for each in formats]
    common = np.count_nonzero(read_clock(texts)[0] != NO_TIME)
    is_compact = formats and formats[0].startswith("%Y%m%d")  # also reads as a time in the 1970s
    if not formats or max(counts) < common + (not is_compact) or not max(counts):
        return None
    if len(formats) == 1:
        return formats[0]
    for batch in whole:
        first, second = (_count(batch, each) for each in formats)
        # One mistyped date must not decide for a whole file.
        if abs(first - second) > min(len(batch) // 100, 10):
            return formats[first < second]
    raise InputError(
        f"{where}: in {texts[0]!r} either the day or the month may come first; "
        f"give --time-format '{formats[0]}' or --time-format '{formats[1]}'"
    )


def read_formatted(texts: pl.Series, time_format: str) -> Times:
    """Read times in a strftime format. Without a zone in it, they stay as the clock showed."""
    if time_format == SERIAL:
        milliseconds = (as_numbers(texts) - SERIAL_1970) * 86_400_000
        milliseconds = milliseconds.set(~(milliseconds.abs() < 9e12).fill_null(False), None)
        return as_times(milliseconds.round().cast(pl.Int64) * 10**6)
    if time_format == DOTNET:
        counts = texts.str.strip_chars().cast(pl.Int64, strict=False) - _DOTNET_1970
        return as_times(counts.set(~(counts.abs() < 9 * 10**16).fill_null(False), None) * 100)
    time_format = time_format.replace(".%f", "%.f").replace(",%f", "%.f")  # Python's spelling
    texts = texts.str.strip_chars()
    if "%.f" in time_format and texts.str.contains(",", literal=True).any():
        texts = texts.str.replace(r"(:\d\d),(\d)", "${1}.${2}")
    try:
        # Polars wraps round when nanoseconds overflow, so microseconds check the range.
        coarse = texts.str.to_datetime(time_format, time_unit="us", strict=False, cache=False)
    except pl.exceptions.PolarsError as error:
        cause = str(error).splitlines()[0]
        raise InputError(f"cannot use the time format {time_format!r}: {cause}") from None
    microseconds = coarse.to_physical()
    if microseconds.null_count() > texts.null_count() and (date := _date_of(time_format)):
        # Spreadsheets and databases write midnight as the date alone.
        days = texts.str.to_datetime(date, time_unit="us", strict=False, cache=False)
        microseconds = microseconds.fill_null(days.to_physical())
    in_range = (microseconds.abs() < _LATEST_MICROSECOND).fill_null(False).to_numpy()
    if "%9f" in time_format or "%f" in time_format or texts.str.contains(r"\.\d{7}").any():
        fine = texts.str.to_datetime(time_format, time_unit="ns", strict=False).to_physical()
        times = as_times(fine.fill_null(microseconds * 1000))
    else:
        times = as_times(microseconds * 1000)
    return np.where(in_range, times, NO_TIME)


def _date_of(time_format: str) -> str | None:
    """The part of a format that comes before its clock, unless the format names a zone."""
    found = re.match(r"(%[Ydm][-/. ]%[dmB][-/. ]%[Yyd])[ T]%[HI]", time_format)
    return found[1] if found and not names_zone(time_format) else None


def are_serial_dates(name: str, texts: pl.Series) -> bool:
    """Tell a spreadsheet's dates from seconds since midnight, which are numbers of the same size.

    Either the column's name says so, or the long fractions come out as whole milliseconds.
    """
    days = as_numbers(texts.drop_nulls())
    if days.is_between(*SERIAL_DAYS).sum() <= len(days) / 2:
        return False
    milliseconds = days.filter(texts.drop_nulls().str.contains(r"[.,]\d{7}")) * 86_400_000
    is_whole = (milliseconds - milliseconds.round()).abs() < 0.06
    is_second = (milliseconds / 1000 - (milliseconds / 1000).round()).abs() < 0.005
    has_fractions = len(milliseconds) > len(days) / 2
    is_exact = has_fractions and (is_whole | is_second).sum() > 0.95 * len(milliseconds)
    return is_exact or bool(re.search("(?i)dat[eu]|day|stamp", name))


def may_be_dotnet(cells: pl.Series) -> bool:
    """Whether these numbers could be .NET's. The ticks of 1990 came in whole seconds."""
    if cells.dtype != pl.String:
        return False
    counts = cells.drop_nulls().str.strip_chars().cast(pl.Int64, strict=False)
    return (counts.is_between(*_DOTNET_RANGE) & (counts % 10**9 != 0)).sum() > len(counts) / 2


def names_zone(time_format: str) -> bool:
    """Whether times in this format say which zone they are in."""
    return bool(re.search(r"%[#:]*z|%[s+]|(?<!%)Z$|UTC$|GMT$", time_format))


def _formats(text: str) -> tuple[str, ...]:
    """The formats that a time of this shape may have."""
    for pattern, dates in _DATES.items():
        if date := re.match(pattern, text):
            clock = _clock_format(text[date.end() :])
            if clock is not None:
                return tuple(each.replace("_", date[1]) + clock for each in dates)
    return ()


def _clock_format(text: str) -> str | None:
    rest = text.lstrip("TD ,_-:")
    for pattern, clock in _CLOCKS.items():
        found = re.match(pattern, rest)
        if found and (ending := _ENDING.fullmatch(rest, found.end())):
            if ending["noon"]:
                clock = clock.replace("%H", "%I") + ending["noon"][:-2] + "%p"
            return text.removesuffix(rest) + clock + ending["utc"] + "%#z" * bool(ending["offset"])
    return None if text else ""


def _count(texts: pl.Series, time_format: str) -> int:
    return int(np.count_nonzero(read_formatted(texts, time_format) != NO_TIME))
