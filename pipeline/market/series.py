"""The market's series: what bars, volatility, value at risk and arbitrage are all built on.

Files, frames and the worker's stages each pass their verdicts through a `MarketSeries`.
"""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.consolidation.consolidator import Consolidator
from pipeline.market.feed_calendar import FeedCalendar
from pipeline.market.regular_hours import RegularHours
from pipeline.market.standing_price import StandingPrice
from pipeline.market.timeline import Timeline
from pipeline.operators.scales import Scale
from pipeline.operators.sessions import is_exchange
from pipeline.settings import Settings
from pipeline.storage import pack, unpack
from pipeline.ticks.accepted import ACCEPTED, Accepted, Marks, Source, calendar_runs, joined
from pipeline.ticks.auctions import Print
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.times import as_times

_FORMAT = "olsen-market"
_SERIES, _BOOK = "\0market/", "\0book/"  # keys of the saved state, unlike any instrument's name


class MarketSeries:
    """Takes frames of verdicts, and gives each accepted tick the market's price at that moment.

    A trade has its own price. A quote has the consolidated price of all origins, until the
    instrument has traded. Ticks whose stamps are not believed are left out, and the first few after
    a long pause are given out only with those that follow them.

    `for_hindsight` is for a caller that sorts the ticks and finds their calendar itself. Old ticks
    are then kept, and none is placed in the trading day.
    """

    def __init__(
        self, settings: Settings, saved: Mapping[str, bytes] = {}, *, for_hindsight: bool = False
    ) -> None:
        self._settings, self._saved, self._for_hindsight = settings, saved, for_hindsight
        books = {key.removeprefix(_BOOK): saved[key] for key in saved if key.startswith(_BOOK)}
        self._consolidator = Consolidator(settings, books)
        self._instruments: dict[str, _Instrument] = {}
        self._scales: dict[tuple[str, ...], Scale] = {}  # by the globs that match a name
        self._changed: set[str] = set()
        self.left_out = 0
        """How many accepted ticks have not come out."""

    def prices(self, verdicts: pl.DataFrame, marks: Marks) -> tuple[Accepted, Array]:
        """Every tick that has a time and a price, and which of them are accepted.

        A rejected quote has the price that the market would have had with it.
        """
        instruments = verdicts["instrument"].fill_null("")
        names = instruments.unique(maintain_order=True)
        ticks = np.zeros(verdicts.height, ACCEPTED)
        ticks["member"] = instruments.cast(pl.Enum(names)).to_physical().to_numpy()
        ticks["time"], ticks["seq"] = as_times(verdicts["time"]), verdicts["seq"].to_numpy()
        ticks["is_build_up"] = ticks["seq"] < 0
        for field in ("bid", "ask", "price"):
            name = "close" if field == "price" and "close" in verdicts else field
            ticks[field] = verdicts[name].to_numpy() if name in verdicts else np.nan
        ticks["size"], ticks["print"], ticks["calendar"] = marks
        is_accepted = verdicts["accepted"].fill_null(False).to_numpy()
        self._consolidate(verdicts, Accepted(names.to_list(), ticks), is_accepted)
        is_usable = (ticks["time"] != NO_TIME) & np.isfinite(ticks["price"])
        is_usable &= ticks["print"] != Print.REPEAT
        if not is_usable.all():
            ticks, is_accepted = ticks.compress(is_usable), is_accepted[is_usable]
        return Accepted(names.to_list(), ticks), is_accepted

    def add(self, verdicts: pl.DataFrame, marks: Marks) -> Accepted:
        """The series at the accepted ticks, in their order."""
        (names, ticks), is_accepted = self.prices(verdicts, marks)
        return self.follow(Accepted(names, ticks.compress(is_accepted)))

    def follow(self, accepted: Accepted, now: int = NO_TIME) -> Accepted:
        """The series at accepted ticks that have their `prices`. `now` is the present time."""
        parts, places = [np.zeros(0, ACCEPTED)], [np.zeros(0, np.int64)]
        for member, (name, rows) in zip(
            np.flatnonzero(np.bincount(accepted.ticks["member"])),
            accepted.rows_by_instrument(),
            strict=True,
        ):
            instrument = self._open(name)
            believed, own_places = instrument.timeline.add(accepted.ticks.take(rows), now)
            believed["member"] = member
            parts.append(instrument.place(believed))
            places.append(np.where(own_places < 0, -1, rows[np.maximum(own_places, 0)]))
        ticks = parts[-1]
        if len(parts) > 2:
            ticks = joined(parts).take(np.argsort(np.concatenate(places), kind="stable"))
        self.left_out += len(accepted.ticks) - len(ticks)
        return Accepted(accepted.names, ticks)

    def is_holding(self, name: str) -> bool:
        """Whether some of an instrument's ticks wait for others to confirm their stamps."""
        return name in self._instruments and len(self._instruments[name].timeline.held) > 0

    def release(self, names: Iterable[str] | None = None, now: int = NO_TIME) -> Accepted:
        """The ticks that are held of these instruments, or of all, since no more are coming."""
        names = list(filter(self.is_holding, self._instruments) if names is None else names)
        parts = []
        for member, name in enumerate(names):
            instrument = self._open(name)
            parts.append(instrument.place(instrument.timeline.release(now)))
            parts[-1]["member"] = member
            self.left_out -= len(parts[-1])
        return Accepted(names, joined(parts))

    def save(self) -> dict[str, bytes]:
        """The entries of the instruments that have changed since the last call."""
        changed, self._changed = self._changed, set()
        entries = {_SERIES + name: self._instruments[name].save() for name in changed}
        return entries | {_BOOK + name: book for name, book in self._consolidator.save().items()}

    def _scale(self, name: str) -> Scale:
        globs = self._settings.globs_for(name)
        if globs not in self._scales:
            self._scales[globs] = Scale.of(self._settings, name)
        return self._scales[globs]

    def _open(self, name: str) -> "_Instrument":
        if name not in self._instruments:
            saved = self._saved.get(_SERIES + name)
            self._instruments[name] = _Instrument(self._scale(name), saved, self._for_hindsight)
        self._changed.add(name)
        return self._instruments[name]

    def _consolidate(self, verdicts: pl.DataFrame, read: Accepted, is_accepted: Array) -> None:
        """Give quotes the market's price, with a bid and an ask around it at the best spread."""
        names, ticks = read
        is_trade = ~np.isnan(ticks["price"])
        has_side = ~(np.isnan(ticks["bid"]) & np.isnan(ticks["ask"]))
        rows = np.flatnonzero(has_side | ~is_trade)  # one without any price may withdraw a quote
        if not len(rows):
            return
        quotes = verdicts if len(rows) == len(ticks) else verdicts[rows]
        best = self._consolidator.at_each(quotes)
        bid, ask, price = (best[name].to_numpy() for name in ("bid", "ask", "price"))
        would_rule = ~is_accepted[rows] & (best["origins"].to_numpy() <= 1)
        bid = np.where(would_rule, ticks["bid"][rows], bid)
        ask = np.where(would_rule, ticks["ask"][rows], ask)
        shift = np.where(would_rule, 0, np.nan_to_num(price - (bid + ask) / 2))
        bid, ask = bid + shift, ask + shift
        ticks["bid"][rows], ticks["ask"][rows] = bid, ask
        by_ratios = np.array([self._scale(name).is_logarithmic for name in names])
        middle = _middle(bid, ask, by_ratios[ticks["member"][rows]])
        price = np.where(np.isfinite(middle) | would_rule, middle, price)
        is_quote = ~is_trade[rows]
        ticks["price"][rows[is_quote]] = np.where(has_side[rows], price, np.nan)[is_quote]
        ticks["size"][~is_trade], ticks["print"][~is_trade] = np.nan, Print.UNKNOWN
        ticks["source"][~is_trade] = Source.QUOTES


def _middle(bid: Array, ask: Array, by_ratios: Array) -> Array:
    """The mean of the logarithms gives the geometric middle, where prices move by ratios."""
    with np.errstate(all="ignore"):
        geometric = np.sqrt(bid * ask)
        is_workable = (bid > 0) & (geometric > 0) & np.isfinite(geometric)
        return np.where(by_ratios & is_workable, geometric, (bid + ask) / 2)


class _Instrument:
    """The steps that each remember something of one instrument."""

    def __init__(self, scale: Scale, saved: bytes | None, for_hindsight: bool) -> None:
        stored: dict[str, Any] = unpack(_FORMAT, saved) if saved else {}
        self._scale = scale
        self.timeline = Timeline(stored.get("timeline"), keeps_old=for_hindsight)
        self._calendar = FeedCalendar(stored.get("calendar"))
        self._hours = RegularHours(stored.get("hours"))
        self._price = StandingPrice(stored.get("price"))
        self._for_hindsight = for_hindsight

    def place(self, ticks: Array) -> Array:
        """Give believed ticks the standing price, their calendar and their place in its hours."""
        self._price.apply(ticks)
        if self._for_hindsight:
            return ticks
        if self._scale.calendar:
            ticks["calendar"] = 0
        else:
            self._calendar.learn(ticks)
        for rows, code in calendar_runs(ticks["calendar"]):
            calendar = self._scale.calendar_at(code)
            if is_exchange(calendar):
                is_guess = not self._scale.calendar and self._calendar.is_guess
                self._hours.mark(ticks[rows], calendar, knows_holidays=not is_guess)
        return ticks

    def save(self) -> bytes:
        content = {
            "timeline": self.timeline.save(),
            "calendar": self._calendar.save(),
            "hours": self._hours.states,
            "price": self._price.states,
        }
        return pack(_FORMAT, content)
