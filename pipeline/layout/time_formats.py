"""The ways in which a time is written, beyond RFC 3339 and epoch numbers, and reading them."""

import re
from collections import defaultdict

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import numbers_of, without
from pipeline.layout.time_columns import SERIAL_1970
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import Mask, Times, as_times

SERIAL = "serial"
"""The format of a spreadsheet's dates, which count days."""

DOTNET = "dotnet"
"""The format of .NET's `DateTime.Ticks`, which count 100 ns from the year 1."""

_DOTNET_1970 = 621_355_968 * 10**9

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
_LONGEST_TIME = 64

ZONE_HOURS = {
    **{"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7},
    **{"BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3},
    **{"HKT": 8, "SGT": 8, "JST": 9, "KST": 9, "AEST": 10, "AEDT": 11},
}
"""The offsets of zones' abbreviations. CST and IST are left out, since each names several."""

_REWRITES = {
    r"([\dZ])\[[\w/+-]+\]$": "${1}",  # Java gives the zone's name after its offset
    r"^(\d{8} \d{6}) (\d{7})$": "${1}.${2}",  # NinjaTrader's fraction of a second
    r"(?i)([ T]\d\d?)[- ]?([AP]M)$": "${1}:00 ${2}",  # an hour without its minutes
}


def with_plain_endings(texts: pl.Series) -> pl.Series:
    """The same times, with any ending that no strftime format reads put in a usual form.

    >>> with_plain_endings(pl.Series(["2024-07-16 10:30 EDT", "2024-07-16 04-AM"])).to_list()
    ['2024-07-16 10:30-04:00', '2024-07-16 04:00 AM']
    """
    for pattern, plain in _REWRITES.items():
        texts = texts.str.replace(pattern, plain)
    offsets = {f" {name}": f"{hours:+03}:00" for name, hours in ZONE_HOURS.items()}
    return texts.str.replace_many(offsets)


def read_by_shape(texts: pl.Series, is_month_first: bool) -> tuple[Times, Mask]:
    """Read each time in the format that its own shape shows, and mark those that name no zone.

    A time that has two readings, as 01/02/2024 has, is not read.
    """
    rows_of: dict[tuple[str, ...], list[int]] = defaultdict(list)
    for row, text in enumerate(texts):
        rows_of[formats_of(text or "")].append(row)
    rows_of.pop((), None)
    times, is_local = np.full(len(texts), NO_TIME), np.zeros(len(texts), np.bool_)
    for formats, rows in rows_of.items():
        tried = formats[-1:] if is_month_first else formats
        readings = np.array([read_formatted(texts[rows], each) for each in tried])
        latest = readings.max(axis=0)
        agree = ((readings == latest) | (readings == NO_TIME)).all(axis=0)
        times[rows], is_local[rows] = np.where(agree, latest, NO_TIME), not names_zone(formats[0])
    return times, is_local & (times != NO_TIME)


def read_formatted(texts: pl.Series, time_format: str) -> Times:
    """Read times in a strftime format. Without a zone in it, they stay as the clock showed."""
    if time_format == SERIAL:
        milliseconds = (numbers_of(texts) - SERIAL_1970) * 86_400_000
        milliseconds = without(milliseconds, ~(milliseconds.abs() < 9e12))
        return as_times(milliseconds.round().cast(pl.Int64) * 10**6)
    if time_format == DOTNET:
        counts = texts.str.strip_chars().cast(pl.Int64, strict=False) - _DOTNET_1970
        return as_times(without(counts, counts.abs() >= 9 * 10**16) * 100)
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
    date = _date_of(time_format)
    if date and microseconds.null_count() > texts.null_count():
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


def names_zone(time_format: str) -> bool:
    """Whether times in this format say which zone they are in."""
    return bool(re.search(r"%[#:]*z|%[s+]|(?<!%)Z$|UTC$|GMT$", time_format))


def formats_of(text: str) -> tuple[str, ...]:
    """The formats that a time of this shape may have."""
    if len(text) > _LONGEST_TIME:
        return ()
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
        ending = found and _ENDING.fullmatch(rest, found.end())
        if ending:
            if ending["noon"]:
                clock = clock.replace("%H", "%I") + ending["noon"][:-2] + "%p"
            offset = "%#z" if ending["offset"] else ""
            return text.removesuffix(rest) + clock + ending["utc"] + offset
    return None if text else ""
