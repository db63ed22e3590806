"""Judging an instrument's bars, in rows that are the same for a file, a frame and a topic.

`Sample` judges them by a model of the whole sample, as the paper does. `PastOnly` judges each bar
as it closes, by a model that was fitted on earlier bars alone.
"""

import numpy as np
import polars as pl

from pipeline.bars.building import BAR
from pipeline.bars.model import Method, Model, unjudged
from pipeline.bars.returns import Market, Returns
from pipeline.compiled import Array
from pipeline.settings import Settings
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.times import as_datetimes

_FORMAT = "olsen-bar-history"
_RETRY_RETURNS = 20  # between tries, while there are too few for a model

REASONS = ("ok", "outlier", "gap", "warming_up")
"""What there is to say of a bar's return. None of these makes its prices wrong."""


class Sample:
    """All the bars of one instrument. `model` is None if they are too few."""

    def __init__(self, market: Market, instrument: str, bars: Array) -> None:
        self.instrument, self._bars, self.market = instrument, bars, market
        self._returns = self.market.returns(bars, bars[:0])
        self._spanned = self._returns.rows(self._returns.span > 0)
        self.model = Model.fit(self.market, self._spanned)

    def table(self, method: Method) -> pl.DataFrame:
        """A row for each bar."""
        returns = self._spanned
        judged = self.model.judge(returns, method) if self.model else unjudged(len(returns.time))
        return bar_table(self.instrument, self._bars, self._returns, judged)


class PastOnly:
    """Judges each bar by the bars before it.

    It refits at each day's first return, and whenever its returns have doubled since the last fit.
    Those points depend on the bars alone, so any batching gives the same result. The model is not
    stored: the returns that it came from are, and give it again.
    """

    def __init__(self, settings: Settings, instrument: str, saved: bytes | None = None) -> None:
        self._instrument, self._market = instrument, Market(settings, instrument)
        self._label = [self._market.length, self._market.scale.is_logarithmic]
        self._fitted, self._last = 0, np.zeros(0, BAR)
        times, values, spans = np.zeros(0, np.int64), np.zeros(0), np.zeros(0, np.int64)
        codes = np.zeros(0, np.uint8)
        stored = unpack(_FORMAT, saved) if saved else None
        if stored and stored["label"] == self._label:
            self._fitted, self._last = stored["fitted"], conform(stored["last"], BAR)
            times, values, spans = stored["times"], stored["values"], stored["spans"]
            codes = stored.get("calendars", np.zeros(len(times), np.uint8))
        self._history = self._market.place(times, values, spans, codes)
        self._model = Model.fit(self._market, self._history.rows(slice(self._fitted)))

    def judge(self, bars: Array) -> pl.DataFrame:
        """A row for each of the next bars, of which there is at least one."""
        returns, self._last = self._market.returns(bars, self._last), bars[-1:].copy()
        waiting, judged = returns.rows(returns.span > 0), [unjudged(0)]
        while len(waiting.time):
            if not self._until_refit(waiting):
                self._refit()
            count = self._until_refit(waiting)
            judged.append(self._take(waiting.rows(slice(count))))
            waiting = waiting.rows(slice(count, None))
        return bar_table(self._instrument, bars, returns, np.concatenate(judged))

    def revise(self, start: int, bars: Array, before: Array) -> pl.DataFrame:
        """Put the one of `bars`, or none, in the place of the bar that begins at `start`.

        `before` holds the bar before it, if there is one. Gives the row of the new bar.
        """
        returns, history = self._market.returns(bars, before), self._history
        spanned = returns.rows(returns.span > 0)
        place = int(np.flatnonzero(history.time < start).max(initial=-1)) + 1
        old = int((history.time[place : place + 1] == start).sum())
        earlier = history.rows(slice(place)).then(spanned)
        self._history = earlier.then(history.rows(slice(place + old, None)))
        if place < self._fitted:
            self._fitted += len(spanned.time) - old
            self._model = Model.fit(self._market, self._history.rows(slice(self._fitted)))
        if not len(self._last) or start >= self._last["time"][0]:
            self._last = (bars if len(bars) else before).copy()
        judged, past = unjudged(len(spanned.time)), min(place, self._fitted)
        has_past = np.count_nonzero(history.value[:past]) >= self._market.settings.least_returns
        if self._model and has_past and len(judged):
            judged = self._model.judge(earlier, self._market.settings.method, past)[-1:]
        return bar_table(self._instrument, bars, returns, judged)

    def save(self) -> bytes:
        content = {"label": self._label, "fitted": self._fitted, "last": self._last}
        content["calendars"] = self._history.calendar
        times, values, spans = self._history[:3]
        return pack(_FORMAT, content | {"times": times, "values": values, "spans": spans})

    def _until_refit(self, waiting: Returns) -> int:
        """How many of the waiting returns the present model is for."""
        days = self._history.day
        today = days[-1] if len(days) > self._fitted else waiting.day[0]
        room = self._fitted + (self._fitted if self._model else _RETRY_RETURNS) - len(days)
        return int(np.append(waiting.day[: max(room, 0)] != today, True).argmax())

    def _refit(self) -> None:
        self._history = self._history.rows(slice(-self._market.settings.window_returns, None))
        self._fitted = len(self._history.time)
        self._model = Model.fit(self._market, self._history)

    def _take(self, returns: Returns) -> Array:
        self._history, count = self._history.then(returns), len(returns.time)
        if self._model is None:
            return unjudged(count)
        return self._model.judge(self._history, self._market.settings.method, self._fitted)[-count:]


def bar_table(instrument: str, bars: Array, returns: Returns, judgements: Array) -> pl.DataFrame:
    """A row for each bar. `judgements` are those of the returns that have a span."""
    judged = unjudged(len(bars))
    judged[returns.span > 0] = judgements
    causes = [judged["is_outlier"], returns.span == 0, np.isnan(judged["standardised"])]
    columns = {
        **{name: bars[name] for name in ("open", "high", "low", "close", "ticks")},
        "market_open": returns.is_open | bars["has_auction"],
        "return": returns.value,
        **{name: judged[name] for name in ("seasonal", "volatility", "standardised", "in_cluster")},
        "outlier": judged["is_outlier"],
        "accepted": np.ones(len(bars), np.bool_),
    }
    volume = np.where(bars["sized"] > 0, bars["volume"], np.nan)
    with np.errstate(all="ignore"):
        vwap = bars["turnover"] / volume
    return pl.DataFrame(
        {
            "time": as_datetimes(bars["time"]),
            "instrument": pl.repeat(instrument, len(bars), dtype=pl.String, eager=True),
            **{name: np.ascontiguousarray(column) for name, column in columns.items()},
            "reason": pl.Series(REASONS).gather(np.select(causes, [1, 2, 3])),
            "trades": bars["trades"].copy(),
            "volume": volume,
            "vwap": vwap,
        },
        nan_to_null=True,
    )
