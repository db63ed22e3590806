"""Judging a whole sample of bars by a model of that sample, as the paper does."""

import polars as pl

from pipeline.bars.model import Method, Model, unjudged
from pipeline.bars.returns import Market
from pipeline.bars.table import bar_table
from pipeline.compiled import Array
from pipeline.settings import Settings


class Sample:
    """All the bars of one instrument. `model` is None if they are too few."""

    def __init__(self, settings: Settings, instrument: str, bars: Array) -> None:
        self.instrument, self._bars = instrument, bars
        self.market = Market(settings, instrument)
        self._returns = self.market.returns(bars, bars[:0])
        self._spanned = self._returns.rows(self._returns.span > 0)
        self.model = Model.fit(self.market, self._spanned)

    def table(self, method: Method) -> pl.DataFrame:
        """A row for each bar."""
        returns = self._spanned
        judged = self.model.judge(returns, method) if self.model else unjudged(len(returns.time))
        return bar_table(self.instrument, self._bars, self._returns, judged)
