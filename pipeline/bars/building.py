"""Bars from one instrument's ticks, or from shorter bars."""

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.ticks.records import NO_TIME

BAR = np.dtype(
    [
        ("time", "<i8"),  # its start, in ns; it ends just before the next multiple of its length
        ("open", "<f8"),
        ("high", "<f8"),
        ("low", "<f8"),
        ("close", "<f8"),
        ("ticks", "<i8"),
    ]
)
"""It is stored in tables, so it never changes."""


def as_bars(times: Array, prices: Array) -> Array:
    """Each tick as a bar of its own."""
    bars = np.empty(len(times), BAR)
    bars["time"], bars["ticks"] = times, 1
    bars["open"] = bars["high"] = bars["low"] = bars["close"] = prices
    return bars


class Builder:
    """A bar is complete once a later one has begun. An interval without a tick gives no bar."""

    def __init__(self, length: int, saved: bytes | None = None) -> None:
        self._length = length
        self.current = np.array([(NO_TIME, 0, 0, 0, 0, 0)], BAR)
        if saved:
            self.current[:] = np.frombuffer(saved, BAR)

    @property
    def is_open(self) -> bool:
        """Whether a bar has ticks and is not complete."""
        return bool(self.current["ticks"][0])

    def add(self, pieces: Array) -> Array:
        """The bars that these ticks or shorter bars complete."""
        complete = np.empty(len(pieces), BAR)
        return complete[: _merge(self.current, pieces, self._length, complete)].copy()

    def close(self) -> Array:
        """The open bar, if there is one. A tick that still belongs in it will count in the next."""
        complete = self.current[: int(self.is_open)].copy()
        self.current["time"] += self._length * len(complete)
        self.current["ticks"] = 0
        return complete


@entry_point
def _merge(current: Array, pieces: Array, length: int, complete: Array) -> int:
    bar, count = current[0], 0
    for i in range(len(pieces)):
        piece = pieces[i]
        start = piece.time - piece.time % length
        # A tick that is a little late joins the open bar. Further back, the clock was set right.
        if start > bar.time or start + length < bar.time:
            if bar.ticks:
                complete[count] = bar
                count += 1
            bar.time, bar.ticks = start, 0
        if not bar.ticks:
            bar.open, bar.high, bar.low = piece.open, piece.high, piece.low
        bar.high, bar.low = max(bar.high, piece.high), min(bar.low, piece.low)
        bar.close, bar.ticks = piece.close, bar.ticks + piece.ticks
    return count
