"""Times that are neither RFC 3339 nor epoch numbers: finding their format, and reading it."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import Times, as_times, read_clock

_DATES = {
    r"\d{4}([-/.])\d\d?\1\d\d?": ["%Y_%m_%d"],
    r"\d\d?(\.)\d\d?\.\d{4}": ["%d.%m.%Y"],  # nobody puts the month first between dots
    r"\d\d?([-/])\d\d?\1\d{4}": ["%d_%m_%Y", "%m_%d_%Y"],
    r"\d\d?(\.)\d\d?\.\d\d": ["%d.%m.%y"],
    r"\d\d?([-/])\d\d?\1\d\d": ["%d_%m_%y", "%m_%d_%y"],
    r"\d\d?([- /])[A-Za-z]{3,9}\1\d{4}": ["%d_%B_%Y"],
    r"\d\d?([- /])[A-Za-z]{3,9}\1\d\d": ["%d_%B_%y"],
    r"[A-Za-z]{3,9}( )\d\d?, \d{4}": ["%B %d, %Y"],
    r"(?:19|20)\d\d[01]\d[0-3]\d()": ["%Y%m%d"],
}
_CLOCKS = {
    r"\d\d?:\d\d:\d\d:\d{3}": "%H:%M:%S:%3f",
    r"\d\d?:\d\d:\d\d(?:[.,]\d+)?": "%H:%M:%S%.f",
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
    in_range = (microseconds.abs() < _LATEST_MICROSECOND).fill_null(False).to_numpy()
    if "%9f" in time_format or "%f" in time_format or texts.str.contains(r"\.\d{7}").any():
        times = as_times(texts.str.to_datetime(time_format, time_unit="ns", strict=False))
    else:
        times = as_times(microseconds * 1000)
    return np.where(in_range, times, NO_TIME)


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
    rest = text.lstrip("T ,_-:")
    for pattern, clock in _CLOCKS.items():
        found = re.match(pattern, rest)
        if found and (ending := _ENDING.fullmatch(rest, found.end())):
            if ending["noon"]:
                clock = clock.replace("%H", "%I") + ending["noon"][:-2] + "%p"
            return text.removesuffix(rest) + clock + ending["utc"] + "%#z" * bool(ending["offset"])
    return None if text else ""


def _count(texts: pl.Series, time_format: str) -> int:
    return int(np.count_nonzero(read_formatted(texts, time_format) != NO_TIME))
