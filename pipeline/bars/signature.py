"""The volatility signature: realised volatility by sampling interval (the paper's Figure 2)."""

import math

import numpy as np

from pipeline.bars.building import BAR, Builder
from pipeline.bars.returns import Market
from pipeline.compiled import Array
from pipeline.ticks.time_text import DAY

SECONDS = (1, 2, 5, 10, 20, 30, 60, 120, 180, 300, 600, 900, 1800, 3600)


class Signature:
    """Sums squared returns as ticks pass. Noise in the prices makes short intervals read high."""

    def __init__(self, market: Market) -> None:
        self._market, self._has_trades = market, False
        self._start()

    def _start(self) -> None:
        self._builders = {seconds: Builder(seconds * 10**9) for seconds in SECONDS}
        self._last = dict.fromkeys(SECONDS, np.zeros(0, BAR))
        self._sums = {seconds: np.zeros(3) for seconds in SECONDS}

    def add(self, pieces: Array) -> None:
        """Take in ticks or bars. Once a trade has come, all quotes are left out."""
        if not self._has_trades and pieces["trades"].any():
            self._has_trades = True
            self._start()
        if self._has_trades:
            pieces = pieces[pieces["quotes"] == 0]
        for seconds, builder in self._builders.items():
            bars = builder.add(pieces)
            if len(bars):
                values, spans = self._market.changes(bars, self._last[seconds], seconds * 10**9)
                squares = values[spans > 0] ** 2
                self._sums[seconds] += squares.sum(), spans.sum() * seconds, len(squares)
                self._last[seconds] = bars[-1:]

    def volatilities(self) -> dict[int, float]:
        """The volatility per 24 hours of trading, for each interval that the data resolves."""
        counts = [sums[2] for sums in self._sums.values()]
        return {
            seconds: math.sqrt(squares / covered * DAY / 10**9)
            for (seconds, (squares, covered, count)), coarser in zip(
                self._sums.items(), [*counts[1:], 0], strict=True
            )
            if count > coarser
        }
