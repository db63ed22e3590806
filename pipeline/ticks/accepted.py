"""Accepted ticks as arrays: what everything downstream of the filter works on."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.ticks.records import Records
from pipeline.ticks.time_order import merge_keys
from pipeline.ticks.times import as_datetimes

ACCEPTED = np.dtype(
    [
        ("time", "<i8"),  # ns since 1970 UTC
        ("seq", "<i8"),  # of the tick's verdict
        ("bid", "<f8"),  # NaN where absent
        ("ask", "<f8"),
        ("price", "<f8"),  # a bar's close counts as its price
        ("size", "<f8"),  # a trade's, or a bar's volume; NaN if it is unknown or was not asked for
        ("member", "<i8"),  # which instrument, in a list of names that goes with the array
    ]
)


class Accepted(NamedTuple):
    """Ticks, and the names that their `member` counts in."""

    names: Sequence[str]
    ticks: Records

    def of(self, members: Sequence[str]) -> Records:
        """The ticks of these instruments, in their order, with `member` counting in `members`."""
        places = {name: place for place, name in enumerate(members)}
        member = np.array([places.get(name, -1) for name in self.names], int)[self.ticks["member"]]
        ticks = self.ticks[member >= 0]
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


def middle(ticks: Records, is_logarithmic: bool) -> Records:
    """A quote's middle, or else the one value that a tick has.

    The logarithmic middle price is the mean of the logarithms, so its price is the geometric mean.

    >>> quotes = np.zeros(2, ACCEPTED)
    >>> quotes["bid"], quotes["ask"], quotes["price"] = (1, 1e-300), (4, 1e-300), np.nan
    >>> middle(quotes, is_logarithmic=True).tolist()
    [2.0, 1e-300]
    """
    bid, ask, price = ticks["bid"], ticks["ask"], ticks["price"]
    with np.errstate(all="ignore"):
        both = np.sqrt(bid * ask) if is_logarithmic else (bid + ask) / 2
    one = np.where(np.isnan(price), np.fmax(bid, ask), price)
    has_underflowed = is_logarithmic & (both == 0)
    return np.where(np.isfinite(both) & ~has_underflowed, both, one)


def in_time_order(ticks: Records) -> tuple[Records, Records]:
    """The order that merges instruments by time and then by member, and the times it goes by."""
    times = merge_keys(ticks["time"], ticks["member"])
    order = np.lexsort((ticks["member"], times))
    return order, times[order]
