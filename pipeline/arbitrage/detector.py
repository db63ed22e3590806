"""One basket's filter: ticks in; fair rates and mispricings out."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.recfunctions import repack_fields

from pipeline.arbitrage.basket import Basket
from pipeline.arbitrage.fitting import Schedule, fit, rescale
from pipeline.arbitrage.kalman import (
    OBSERVATION,
    Score,
    Tuning,
    first_belief,
    new_scratch,
    score_of,
)
from pipeline.arbitrage.model import first_model
from pipeline.arbitrage.tracking import CLOCK, QUOTE, RESULT, Market, find_pauses, track
from pipeline.compiled import Array
from pipeline.settings.baskets import BasketSettings
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.accepted import Source
from pipeline.ticks.records import ASK, BID, NO_TIME, PRICE, make_ticks
from pipeline.ticks.time_text import SECOND

BASIS_POINTS = 1e4
_UNKNOWN_LEVEL = 1e10  # variance, in squared basis points
_LOOK_AHEAD = 8192  # ticks searched at a time for the next fit
_FORMAT = "olsen-basket"
_SCHEDULE_COUNTS = ("ticks", "ticks_at_fit", "seconds_since_fit")
_PACKED_OBSERVATION = repack_fields(OBSERVATION)  # padding would make equal states differ


class Findings(NamedTuple):
    """What a batch of ticks showed."""

    forecast: Array  # per tick: its price as foreseen before its second began
    fair: Array  # per tick: its pair's fair price, once the tick is taken in
    measure: Array  # per tick: its innovation in standard deviations; NaN if it was left out
    mispriced: Array
    warming_up: Array
    events: list[tuple[int, dict[str, Any]]]  # each with its tick's row
    seconds: Array  # the start, in ns, of each second that has ended
    ended_by: Array  # per second: the row of the tick that ended it
    rates: Array  # seconds × pairs: the fair prices at its end


class Detector:
    """Finds one basket's mispriced ticks. Neither batches nor checkpoints change a result."""

    def __init__(self, settings: BasketSettings) -> None:
        self.settings, self.basket = settings, Basket(settings.pairs)
        self.model = first_model(self.basket, settings)
        self.belief = first_belief(self.model, np.zeros(len(self.basket.rates)), _UNKNOWN_LEVEL)
        pairs, size = self.model.observation.shape
        self._scratch, self._schedule = new_scratch(size), Schedule(settings, size)
        self._clock, self._quotes = np.zeros(1, CLOCK), np.zeros(pairs, QUOTE)
        self._forecasts = np.full(pairs, math.nan)
        self._quotes["rate"] = math.nan

    def process(self, ticks: Array, *, each_second: bool = False) -> Findings:
        """Judge TICK records, whose `slot` is the index of their pair in the settings."""
        observations, quotes = self._observations(ticks)
        results, warming_up = np.zeros(len(ticks), RESULT), np.zeros(len(ticks), bool)
        most = self.settings.silence_seconds if each_second else 0
        shown = np.clip(observations["pause"], 0, most)
        ends = np.concatenate([[0], np.cumsum(shown)])
        table = np.zeros((ends[-1], len(self._quotes)))

        start = 0
        while start < len(ticks):
            pauses = observations["pause"][start : start + _LOOK_AHEAD]
            count = self._schedule.ticks_before_fit(pauses)
            if not count:
                self._refit()
                continue
            rows, is_fitted = slice(start, start + count), self._schedule.ticks_at_fit > 0
            tuning, market = self._tuning(is_fitted), self._market(is_fitted)
            batch, seconds = (observations[rows], quotes[rows], results[rows]), table[ends[start] :]
            track(self.model, self.belief, market, tuning, self._scratch, batch, (seconds, most))
            self._schedule.add(observations[rows])
            warming_up[rows] = not is_fitted
            start += count

        firsts = quotes["second"] - observations["pause"] - ends[:-1]
        return Findings(
            forecast=_prices(results["forecast"]),
            fair=_prices(results["fair"]),
            measure=results["measure"],
            mispriced=results["mispriced"],
            warming_up=warming_up,
            events=[
                (int(row), self._event(ticks["slot"][row], results[row]))
                for row in np.flatnonzero(results["mispriced"])
            ],
            seconds=(np.repeat(firsts, shown) + np.arange(ends[-1])) * SECOND,
            ended_by=np.repeat(np.arange(len(ticks)), shown),
            rates=_prices(table),
        )

    def save(self) -> bytes:
        """A checkpoint."""
        counts = {name: getattr(self._schedule, name) for name in _SCHEDULE_COUNTS}
        window = self._schedule.window.astype(_PACKED_OBSERVATION)
        content = {"shape": self._shape(), "arrays": self._arrays(), "window": window, **counts}
        return pack(_FORMAT, content)

    def load(self, data: bytes) -> None:
        """Carry on from a checkpoint. One of other pairs or other dynamics is ignored."""
        stored = unpack(_FORMAT, data)
        if stored["shape"] != self._shape():
            return
        for name, array in self._arrays().items():
            if name in stored["arrays"]:
                array[...] = conform(stored["arrays"][name], array.dtype).reshape(array.shape)
        for name in _SCHEDULE_COUNTS:
            setattr(self._schedule, name, stored[name])
        self._schedule.window = conform(stored["window"], OBSERVATION)

    def _observations(self, ticks: Array) -> tuple[Array, Array]:
        if len(ticks) and not 0 <= ticks["slot"].min() <= ticks["slot"].max() < len(self._quotes):
            raise IndexError("a tick's slot is not one of the basket's pairs")
        with np.errstate(invalid="ignore", divide="ignore"):
            bid, ask, price = (
                np.log(ticks["values"][:, k]) * BASIS_POINTS for k in (BID, ASK, PRICE)
            )
            is_single = np.isnan(ticks["values"][:, [BID, ASK]]).any(axis=1)
            rate, half_spread = np.where(is_single, price, (bid + ask) / 2), (ask - bid) / 2
        is_valid = (np.abs(rate) < 50 * BASIS_POINTS) & ~(half_spread < 0)
        is_valid &= (ticks["time"] != NO_TIME) & ~ticks["is_bar"]
        observations, quotes = np.zeros(len(ticks), OBSERVATION), np.zeros(len(ticks), QUOTE)
        observations["pause"], quotes["second"] = find_pauses(
            self._clock, ticks["time"] // SECOND, is_valid, self.settings.late_seconds
        )
        observations["pair"], observations["is_single"] = ticks["slot"], is_single
        observations["rate"] = quotes["rate"] = rate
        quotes["half_spread"] = half_spread
        return observations, quotes

    def _refit(self) -> None:
        model = rescale(self.model, self.belief.scale[0])
        (window, rounds), tuning = self._schedule.start_fit(), self._tuning(is_fitted=True)
        self.model, self.belief.scale[0] = fit(model, window, tuning, rounds)

    def _tuning(self, is_fitted: bool) -> Tuning:
        """How to treat surprises. Until the noise has been measured, no tick is an outlier."""
        settings = self.settings
        follows = is_fitted and settings.follow_jumps and settings.score != "gaussian"
        score = score_of(settings) if is_fitted else Score()
        jump = min(settings.threshold, settings.descent) if follows else math.inf
        return Tuning(Score(*map(float, score)), float(jump), float(settings.volatility_ticks))

    def _market(self, is_fitted: bool) -> Market:
        threshold = float(self.settings.threshold) if is_fitted else math.inf
        age = float(self.settings.quote_seconds)
        return Market(self._quotes, self._forecasts, self.basket.cycles, threshold, age)

    def _event(self, pair: int, result: Any) -> dict[str, Any]:
        signs, profit = self.basket.cycles[pair] * result["gap"], float(result["profit"])
        return {
            "legs": [
                {"instrument": self.basket.pairs[leg], "side": "sell" if signs[leg] > 0 else "buy"}
                for leg in np.flatnonzero(signs)
            ],
            "size_bp": abs(float(result["gap"])),
            "profit_bp": None if math.isnan(profit) else profit,
            "tradable": profit > 0,
        }

    def _shape(self) -> list[Any]:
        return [self.basket.pairs, list(self.model.inner.shape)]

    def _arrays(self) -> dict[str, Array]:
        market = {"clock": self._clock, "quotes": self._quotes, "forecasts": self._forecasts}
        return self.model._asdict() | self.belief._asdict() | market


def as_observed(series: Array) -> Array:
    """The market's series as TICK records, in which a quote counts by its bid and ask alone."""
    price = np.where(series["source"] == Source.TRADE, series["price"], np.nan)
    values = {"bid": series["bid"], "ask": series["ask"], "price": price}
    return make_ticks(series["time"], values, slot=series["member"])


def _prices(rates: Array) -> Array:
    with np.errstate(over="ignore"):
        return np.exp(rates / BASIS_POINTS)
