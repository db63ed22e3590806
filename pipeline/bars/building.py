"""Bars from one instrument's ticks, or from shorter bars."""

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.storage import conform
from pipeline.ticks.accepted import Source
from pipeline.ticks.auctions import Print
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_order import LONGEST_DELAY

BAR = np.dtype(
    [
        ("time", "<i8"),  # its start, in ns; it ends just before the next multiple of its length
        ("open", "<f8"),
        ("high", "<f8"),
        ("low", "<f8"),
        ("close", "<f8"),
        ("ticks", "<i8"),
        ("trades", "<i8"),
        ("volume", "<f8"),
        ("turnover", "<f8"),  # the sum of price times size
        ("sized", "<i8"),  # how many of its ticks had a size
        ("quotes", "<i8"),  # how many of them were quotes alone
        ("build_up", "<i8"),  # how many of them only built up
        ("previous", "<i8"),  # the start of the bar before it
        ("calendar", "u1"),  # that of its last tick
        ("has_auction", "?"),
    ],
    align=True,
)


def as_bars(ticks: Array) -> Array:
    """Each ACCEPTED tick as a bar of its own."""
    bars = np.zeros(len(ticks), BAR)
    bars["time"], bars["ticks"], bars["calendar"] = ticks["time"], 1, ticks["calendar"]
    bars["open"] = bars["high"] = bars["low"] = bars["close"] = ticks["price"]
    bars["trades"] = is_trade = ticks["source"] == Source.TRADE
    bars["quotes"], bars["build_up"] = ~is_trade, ticks["is_build_up"]
    bars["has_auction"] = (ticks["print"] == Print.AUCTION) & ~ticks["is_outside"]
    bars["sized"] = is_sized = is_trade & np.isfinite(ticks["size"])
    bars["volume"] = np.where(is_sized, np.abs(ticks["size"]), 0)  # some feeds sign a sale
    with np.errstate(over="ignore"):
        bars["turnover"] = np.where(is_sized, ticks["price"], 0) * bars["volume"]
    return bars


class Builder:
    """A bar is complete once a later one has begun. An interval without a tick gives no bar."""

    def __init__(self, length: int, saved: Array | None = None) -> None:
        self._length = length
        self.current = np.zeros(1, BAR)
        self.current["time"] = self.current["previous"] = NO_TIME
        if saved is not None:
            self.current = conform(saved, BAR)

    @property
    def is_open(self) -> bool:
        """Whether a bar has ticks and is not complete."""
        return bool(self.current["ticks"][0])

    @property
    def start(self) -> int:
        """That of the open bar, or else the earliest that the next bar can have."""
        return int(self.current["time"][0])

    def add(self, pieces: Array, starts: Array | None = None) -> Array:
        """The bars that these ticks or shorter bars complete. `starts` gets each piece's bar's."""
        complete = np.empty(len(pieces), BAR)
        starts = np.empty(len(pieces), np.int64) if starts is None else starts
        return complete[: _merge(self.current, pieces, self._length, complete, starts)].copy()

    def replace(self, bars: Array) -> None:
        """Put the one of `bars` in the place of the open bar. With none, no bar is open."""
        previous, self.current["ticks"] = self.current["previous"].copy(), 0
        if len(bars):
            self.current = bars.copy()
            self.current["previous"] = previous

    def close(self) -> Array:
        """The open bar, if there is one. A tick that still belongs in it will count in the next."""
        complete = self.current[: int(self.is_open)].copy()
        if len(complete):
            self.current["previous"], self.current["ticks"] = complete["time"], 0
            self.current["time"] += self._length
        return complete


@entry_point
def _merge(current: Array, pieces: Array, length: int, complete: Array, starts: Array) -> int:
    bar, count = current[0], 0
    for i in range(len(pieces)):
        piece = pieces[i]
        start = piece.time - piece.time % length
        if start > bar.time:
            if bar.ticks:
                complete[count] = bar
                bar.previous = bar.time
                count += 1
            bar.time, bar.ticks = start, 0
        elif float(bar.time) - float(start) > length + LONGEST_DELAY:
            # A late tick joins the open bar. This one sets time back, so that bar was misdated.
            bar.time, bar.ticks = start + length if start == bar.previous else start, 0
        starts[i] = bar.time
        if not bar.ticks:
            bar.trades, bar.quotes, bar.sized, bar.volume, bar.turnover = 0, 0, 0, 0.0, 0.0
            bar.build_up, bar.has_auction = 0, False
        # An instrument's first trade displaces the quotes before it.
        if not bar.ticks or (piece.trades and bar.quotes == bar.ticks):
            bar.open, bar.high, bar.low = piece.open, piece.high, piece.low
        if not (piece.quotes and bar.trades):
            bar.high, bar.low = max(bar.high, piece.high), min(bar.low, piece.low)
            bar.close = piece.close
        bar.ticks, bar.quotes = bar.ticks + piece.ticks, bar.quotes + piece.quotes
        bar.trades, bar.sized = bar.trades + piece.trades, bar.sized + piece.sized
        bar.volume, bar.turnover = bar.volume + piece.volume, bar.turnover + piece.turnover
        bar.build_up, bar.calendar = bar.build_up + piece.build_up, piece.calendar
        bar.has_auction |= piece.has_auction
    return count
