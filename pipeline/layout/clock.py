"""Reading times, in whatever columns, format and zone they come."""

import functools
import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import Cells, Column, numbers_of, text_of
from pipeline.layout.names import named, simplify
from pipeline.layout.time_columns import TimeColumns
from pipeline.layout.time_formats import (
    ZONE_HOURS,
    names_zone,
    read_by_shape,
    read_formatted,
    with_plain_endings,
)
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import HOUR, MINUTE, SECOND
from pipeline.ticks.times import Mask, Times, Unit, read_clock, to_utc
from pipeline.ticks.zones import LocalClocks

Zones = dict[str, Mask]
"""For each zone, the rows whose times are still as its clock showed them."""

_EARLIEST_EPOCH = 10**9 * SECOND  # 2001; a smaller number may be the digits of a date
_COMPACT = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])([0-2]\d[0-5]\d)?$"
_ZONE_COLUMN = "(?:time)?zone|tz"
_OFFSET_COLUMN = "(?:utc|gmt|tz|zone|timezone)offset(?:hours?|min(?:ute)?s?|sec(?:ond)?s?)?"
_US_ZONES = {"ET": "America/New_York", "CT": "America/Chicago", "PT": "America/Los_Angeles"}
_OFFSETS_IN_USE = {
    *range(-12 * 60, 14 * 60 + 1, 60),
    *(hours * 60 + 30 for hours in (-10, -4, -3, 3, 4, 5, 6, 9, 10)),
    *(hours * 60 + 45 for hours in (5, 8, 12, 13)),
}
"""In minutes."""


@dataclass(frozen=True)
class Clock:
    """Where and how a feed writes its times. None leaves a choice to each value."""

    columns: TimeColumns
    format: str | None = None
    unit: Unit | None = None
    zone: str | None = None
    zone_column: str | None = None
    """A column that gives each row's zone, or its offset from UTC."""

    lag: int = 0
    """How many ns the clock shows less than that of its zone."""

    is_month_first: bool = False
    """Whether 01/02/2024 is known to be in January."""

    may_be_compact: bool = False
    """Whether a number such as 20240325 or 202403251430 is a date, and no epoch number."""

    def utc(self, cells: Cells, clocks: LocalClocks, instrument_at: Callable[[int], str]) -> Times:
        """Nanoseconds since 1970 UTC, or NO_TIME. Give each instrument's times in their order."""
        times, zones = self.read(cells)
        for zone, rows in zones.items():
            times = clocks.to_utc(times, rows, zone, instrument_at)
        return times

    def read(self, cells: Cells) -> tuple[Times, Zones]:
        """The times before their zones are applied. One without any zone counts as UTC."""
        times, is_local = self.as_shown(cells)
        zones: Zones = {}
        if self.zone_column and is_local.any():
            values = text_of(cells(self.zone_column)).fill_null("")
            for value in values.unique():
                rows = is_local & (values == value).to_numpy()
                zone = _zone_of(value, self.zone_column)
                if zone:
                    zones[zone] = zones.get(zone, False) | rows
                elif value and named([self.zone_column], _OFFSET_COLUMN):
                    times = np.where(rows, NO_TIME, times)
                else:
                    continue  # a `zone` may also be a region of a power market
                is_local = is_local & ~rows
        if self.zone:
            zones[self.zone] = zones.get(self.zone, False) | is_local
        return (np.where(is_local, times + self.lag, times) if self.lag else times), zones

    def as_shown(self, cells: Cells) -> tuple[Times, Mask]:
        """The times as they are written, and which of them name no zone."""
        written = self.columns.joined(cells)
        times, is_local = self._parse(written)
        is_unusual = times == NO_TIME
        if self.may_be_compact and len(times) and times.min() < _EARLIEST_EPOCH:
            is_unusual |= text_of(written).str.contains(_COMPACT).fill_null(False).to_numpy()
        if is_unusual.any() and not _is_typed(written):
            rows = np.flatnonzero(is_unusual)
            times, is_local = times.copy(), is_local.copy()
            times[rows], is_local[rows] = self._parse_unusual(text_of(written)[rows])
        if self.columns.fraction:
            name, unit = self.columns.fraction
            times = _with_fraction(times, numbers_of(cells(name)) * unit)
        return times, is_local

    def _parse(self, written: Column) -> tuple[Times, Mask]:
        if self.format and not _is_typed(written):
            times = read_formatted(text_of(written), self.format)
            return times, (times != NO_TIME) & (not names_zone(self.format))
        is_plain = not isinstance(written, pl.Series) or written.dtype in (pl.String, pl.Int64)
        return read_clock(
            written if is_plain or _is_typed(written) else text_of(written), self.unit
        )

    def _parse_unusual(self, texts: pl.Series) -> tuple[Times, Mask]:
        """Try again on times that have an odd ending, or another form than the usual one."""
        texts = with_plain_endings(texts)
        if self.may_be_compact:
            texts = texts.str.replace(_COMPACT, "${1}-${2}-${3} ${4}").str.strip_chars()
        times, is_local = self._parse(texts)
        times = times.copy()  # Polars may own it
        rows = np.flatnonzero(times == NO_TIME)
        if self.format is None:
            times[rows], is_local[rows] = read_by_shape(texts[rows], self.is_month_first)
        else:  # the format has settled how dates read, so only what leaves no doubt may differ
            others, lack_zone = read_clock(texts[rows], self.unit)
            times[rows] = np.where(lack_zone | (others < _EARLIEST_EPOCH), NO_TIME, others)
        return times, is_local


def zone_in_name(name: str) -> str | None:
    """The zone that a time column's name states.

    >>> [zone_in_name(name) for name in ("Time (EET)", "timestamp_utc", "Time")]
    ['EET', 'UTC', None]
    """
    found = re.search(r"[(\[]((?:UTC|GMT)[-+][\d:]+|[A-Z][\w/]*)[)\]]", name)
    if found:
        return "UTC" if found[1] == "G" else _US_ZONES.get(found[1]) or _known_zone(found[1])
    return "UTC" if re.search("^(?:utc|gmt)|(?:utc|gmt)$", simplify(name)) else None


def find_zone_column(names: Collection[str]) -> str | None:
    """The column that gives each row's offset from UTC, or its zone."""
    return named(names, _OFFSET_COLUMN) or named(names, _ZONE_COLUMN)


def _zone_of(value: str, column: str) -> str | None:
    """The zone that a cell names or gives as an offset, if it has just one meaning.

    >>> [_zone_of(value, "utc_offset") for value in ("+09:00", "-5", "19800", "EDT", "-300")]
    ['+09:00', '-05:00', '+05:30', '-04:00', None]
    """
    if not re.fullmatch(r"[-+]?\d{1,5}(?:\.\d+)?", value) or re.fullmatch(r"[-+]\d{4}", value):
        if value in ZONE_HOURS and value not in ("CET", "EET"):  # these two have summer time too
            return _offset_text({ZONE_HOURS[value] * 60})
        return _known_zone(value[:40])
    if not named([column], _OFFSET_COLUMN):
        return None
    number = float(value)
    hours, minutes = divmod(abs(number), 100)
    readings = {
        "hour": number * 60,
        "min": number,
        "sec": number / 60,
        "hhmm": np.sign(number) * (hours * 60 + minutes) if hours else np.nan,
    }
    stated = {reading for unit, reading in readings.items() if unit in column.lower()}
    return _offset_text(stated or set(readings.values()))


def _offset_text(readings: set[float]) -> str | None:
    possible = readings & _OFFSETS_IN_USE
    if len(possible) != 1:
        return None
    offset = int(possible.pop()) * MINUTE
    return f"{'-' if offset < 0 else '+'}{abs(offset) // HOUR:02}:{abs(offset) % HOUR // MINUTE:02}"


@functools.lru_cache(1024)
def _known_zone(name: str) -> str | None:
    try:
        to_utc(np.zeros(1, np.int64), name)
    except InputError:
        return "UTC" if name == "Z" else None
    return name or None


def _is_typed(column: Column) -> bool:
    return isinstance(column, pl.Series) and column.dtype == pl.Datetime


def _with_fraction(times: Times, fractions: pl.Series) -> Times:
    """Add each fraction of a second, in ns, to a time that does not have those digits itself."""
    extra = fractions.fill_nan(None).fill_null(0).clip(-1, SECOND).round().cast(int).to_numpy()
    room = np.select([extra < 10**3, extra < 10**6], [10**3, 10**6], SECOND)
    fits = (times != NO_TIME) & (extra > 0) & (extra < SECOND) & (times % room == 0)
    return np.where(fits, times + extra, times)
