"""The market's series of a whole input, kept on disk to be read instrument by instrument.

The first reading shows what only the whole input can: whether an instrument has trades, and when
its market is open.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pipeline.compiled import Array
from pipeline.files.spool import Extent, Spool
from pipeline.market.activity import Activity
from pipeline.market.regular_hours import RegularHours
from pipeline.operators.scales import Scale
from pipeline.operators.sessions import is_exchange, sessions
from pipeline.settings import Settings
from pipeline.ticks.accepted import ACCEPTED, Accepted, Source, joined, makes_bars
from pipeline.ticks.auctions import AUCTION_REACH, Print
from pipeline.ticks.records import FEED_CALENDARS

_FIELDS = ("time", "seq", "price", "size", "source", "print", "calendar", "is_outside")
_STORED = np.dtype([(name, ACCEPTED[name]) for name in _FIELDS])
_QUOTED_BINS = 12  # quarters of an hour
_MANY_OUTSIDE = 1 / 3


class _Chunk(NamedTuple):
    earliest: int
    extent: Extent


class Recording:
    """Every instrument's `Track`, in the order of their first ticks."""

    def __init__(self, settings: Settings) -> None:
        self._settings, self._spool = settings, Spool()
        self.tracks: dict[str, Track] = {}

    def add(self, series: Accepted) -> None:
        for name, rows in series.rows_by_instrument():
            if name not in self.tracks:
                self.tracks[name] = Track(Scale.of(self._settings, name).calendar, self._spool)
            self.tracks[name].add(series.ticks.take(rows))

    def remarks(self) -> Iterator[str]:
        """What has been left out that a user may not expect."""
        tracks = self.tracks.values()
        untraded = sum(track.untraded_days() for track in tracks)
        if untraded:
            yield (
                f"  Days left out, with quotes and no trade: {untraded:,}. "
                "To have them, give the quotes alone."
            )
        outside, ticks = sum(t.outside for t in tracks), sum(t.ticks for t in tracks)
        if outside > _MANY_OUTSIDE * ticks:
            yield (
                f"  {outside / ticks:.0%} of the ticks lie outside the exchange's regular hours. "
                "Are the calendar and --time-zone right?"
            )

    def close(self) -> None:
        """Free the disk."""
        self._spool.close()


class Track:
    """One instrument's ticks."""

    def __init__(self, given_calendar: str | None, spool: Spool) -> None:
        self._given, self._spool = given_calendar, spool
        self._chunks: list[_Chunk] = []
        self._trades, self._quotes, self._vendor = Activity(), Activity(), 0
        self.ticks = self.outside = 0
        """How many `with_hindsight` has given, and how many of them outside the regular hours."""

    def add(self, ticks: Array) -> None:
        """Keep the ticks that bars can be made of, and note when all of them came."""
        is_trade = ticks["source"] == Source.TRADE
        self._trades.add(ticks["time"][is_trade])
        self._quotes.add(ticks["time"][~is_trade])
        self._vendor = max(self._vendor, ticks["calendar"].max())
        ticks = ticks.compress(makes_bars(ticks))
        if len(ticks):
            extent = self._spool.put(_copied(ticks, _STORED).tobytes())
            self._chunks.append(_Chunk(int(ticks["time"].min()), extent))

    @property
    def activity(self) -> Activity:
        """That of the trades, unless the quotes fill far more of the time."""
        return self._quotes if len(self._quotes) > 2 * len(self._trades) else self._trades

    def untraded_days(self) -> int:
        """On how many days an instrument that has trades is quoted for hours, and has none."""
        traded = self._trades.dates()
        return len(self._quotes.dates(_QUOTED_BINS) - traded) if traded else 0

    def calendar(self) -> str:
        """The user's, or else the vendor's, or else the one that the ticks show."""
        return self._given or self.activity.calendar(FEED_CALENDARS[self._vendor]) or "continuous"

    def as_they_came(self) -> Iterator[Array]:
        """The ACCEPTED ticks, with nothing that was learned from later ones."""
        for chunk in self._chunks:
            yield _copied(np.frombuffer(self._spool.get(chunk.extent), _STORED), ACCEPTED)

    def with_hindsight(self, calendar: str, span: int = 0) -> Iterator[Array]:
        """The trades, or without any the quotes, in time order.

        An auction that printed just outside its session is moved to that session's edge. So is
        a bar of the input that lasts `span` ns and holds the opening.
        """
        self._chunks.sort(key=lambda chunk: chunk.earliest)
        hours, waiting = RegularHours(), np.zeros(0, ACCEPTED)
        source = Source.TRADE if len(self._trades) else Source.QUOTES
        has_hours = is_exchange(calendar) and not self.activity.is_daily
        next_starts = [chunk.earliest - AUCTION_REACH - 1 for chunk in self._chunks[1:]]
        for ticks, limit in zip(self.as_they_came(), [*next_starts, None], strict=True):
            ticks = ticks.compress(ticks["source"] == source)
            ticks["calendar"] = 0
            if has_hours:
                _move_opening_bars(ticks, calendar, span)
                hours.mark(ticks, calendar)
                _move_auctions(ticks, calendar)
            self.ticks += len(ticks)
            self.outside += int(ticks["is_outside"].sum())
            if len(waiting):
                ticks = joined([waiting, ticks])
            if (ticks["time"][1:] < ticks["time"][:-1]).any():
                ticks = ticks.take(np.argsort(ticks["time"], kind="stable"))
            count = len(ticks) if limit is None else np.searchsorted(ticks["time"], limit)
            waiting = ticks[count:]
            if count:
                yield ticks[:count]


def _copied(ticks: Array, layout: np.dtype[np.void]) -> Array:
    copy = np.zeros(len(ticks), layout)
    for name in _FIELDS:
        copy[name] = ticks[name]
    return copy


def _move_opening_bars(ticks: Array, exchange: str, span: int) -> None:
    if span:
        hours, times = sessions(exchange), ticks["time"]
        opens = hours.opens[hours.nearest(times)]
        ticks["time"] = np.where((times < opens) & (opens < times + span), opens, times)


def _move_auctions(ticks: Array, exchange: str) -> None:
    rows = np.flatnonzero((ticks["print"] == Print.AUCTION) & ~ticks["is_outside"])
    hours, times = sessions(exchange), ticks["time"][rows]
    near, distance = hours.locate(times)
    moved = np.clip(times, hours.opens[near], hours.closes[near] - 1)
    ticks["time"][rows] = np.where(distance <= AUCTION_REACH, moved, times)
