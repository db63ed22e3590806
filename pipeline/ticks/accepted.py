"""Accepted ticks as arrays, with the market's price: what everything downstream works on."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from enum import IntEnum
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.ticks.records import Records
from pipeline.ticks.time_order import merge_keys
from pipeline.ticks.times import as_datetimes


class Source(IntEnum):
    """Where the price at a tick comes from. The codes are stored."""

    TRADE = 0  # or a bar
    QUOTES = 1  # of an instrument that has not traded
    STANDING = 2  # the last trade, which this quote leaves as it is
    PUSHED = 3  # a stale trade, which this quote has moved


ACCEPTED = np.dtype(
    [
        ("time", "<i8"),  # ns since 1970 UTC
        ("seq", "<i8"),  # of the tick's verdict
        ("bid", "<f8"),  # the market's; NaN at a trade, or if it has none
        ("ask", "<f8"),
        ("price", "<f8"),  # the market's; a bar's close counts as a trade
        ("size", "<f8"),  # a trade's, or a bar's volume; NaN if it is unknown
        ("member", "<i8"),  # which instrument, in a list of names that goes with the array
        ("source", "u1"),  # a Source
        ("print", "u1"),  # a Print
        ("calendar", "u1"),  # a place in FEED_CALENDARS; 0 if it is given, or undecided
        ("is_outside", "?"),  # of its exchange's regular hours
        ("is_build_up", "?"),  # it warms a stage up, and gets no result
        ("is_fresh_start", "?"),  # the ticks before it were misdated, and must be forgotten
    ],
    align=True,
)


class Marks(NamedTuple):
    """What the tape says of each of some verdicts, besides its prices."""

    sizes: Records
    prints: Records
    calendars: Records
    """Its vendor's."""


class Accepted(NamedTuple):
    """Ticks, and the names that their `member` counts in."""

    names: Sequence[str]
    ticks: Records

    def of(self, members: Sequence[str]) -> Records:
        """The ticks of these instruments, in their order, with `member` counting in `members`."""
        places = {name: place for place, name in enumerate(members)}
        member = np.array([places.get(name, -1) for name in self.names], int)[self.ticks["member"]]
        ticks = self.ticks.compress(member >= 0)
        ticks["member"] = member[member >= 0]
        return ticks

    def rows_by_instrument(self) -> Iterator[tuple[str, Records]]:
        """Each instrument that has ticks, and where they are."""
        order = np.argsort(self.ticks["member"], kind="stable")
        counts = np.bincount(self.ticks["member"], minlength=len(self.names))
        for name, count, stop in zip(self.names, counts, counts.cumsum(), strict=True):
            if count:
                yield name, order[stop - count : stop]

    def beside(self, columns: Mapping[str, Any]) -> pl.DataFrame:
        """A row for each tick: which one it is, and then `columns`, with null for NaN."""
        which = {
            "time": as_datetimes(self.ticks["time"]),
            "instrument": pl.Series(self.names, dtype=pl.String).gather(self.ticks["member"]),
            "seq": self.ticks["seq"].copy(),
        }
        return pl.DataFrame({**which, **columns}, nan_to_null=True)


def joined(parts: Iterable[Records]) -> Records:
    """ACCEPTED ticks end to end. As bytes, since NumPy would copy records field by field.

    For the same reason their rows are chosen with `take` and `compress`.
    """
    opaque = np.dtype((np.void, ACCEPTED.itemsize))
    return np.concatenate([np.zeros(0, opaque), *(part.view(opaque) for part in parts)]).view(
        ACCEPTED
    )


def counted_prices(ticks: Records) -> Records:
    """The prices that daily risk is measured on: NaN outside the hours, or where none is new."""
    is_counted = ~ticks["is_outside"] & (ticks["source"] != Source.STANDING)
    return np.where(is_counted, ticks["price"], np.nan)


def makes_bars(ticks: Records) -> Records:
    """Which ticks count in bars: trades, and the quotes of an instrument that has not traded."""
    return (ticks["source"] == Source.TRADE) | (ticks["source"] == Source.QUOTES)


def with_prices(stored: Records) -> Records:
    """Ticks as release 0.2 stored them, where a quote had no price: it gets its middle."""
    is_quote = np.isnan(stored["price"])
    bid, ask = stored["bid"][is_quote], stored["ask"][is_quote]
    stored["price"][is_quote] = (np.fmin(bid, ask) + np.fmax(bid, ask)) / 2
    stored["source"][is_quote] = Source.QUOTES
    return stored


def calendar_runs(codes: Records, starts: Records | None = None) -> Iterator[tuple[slice, int]]:
    """Each run of rows that have one `calendar`, with its code. A run also begins at `starts`.

    >>> list(calendar_runs(np.array([0, 0, 2])))
    [(slice(0, 2, None), 0), (slice(2, 3, None), 2)]
    """
    is_change = codes[1:] != codes[:-1]
    if starts is not None:
        is_change |= starts[1:]
    bounds = [0, *(np.flatnonzero(is_change) + 1).tolist(), len(codes)] if len(codes) else []
    for start, stop in itertools.pairwise(bounds):
        yield slice(start, stop), int(codes[start])


def in_time_order(ticks: Records) -> tuple[Records, Records]:
    """The order that merges instruments by time and then by member, and the times it goes by."""
    times = merge_keys(ticks["time"], ticks["member"])
    order = np.lexsort((ticks["member"], times))
    return order, times[order]
