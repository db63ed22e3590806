"""Judged bars, for data frames and for `olsen bars`."""

from collections.abc import Iterator
from typing import Literal, cast

import msgspec
import numpy as np
import polars as pl

from pipeline.analytics.accepted import TickSource, as_accepted, frame_source
from pipeline.bars.building import BAR, Builder, as_bars
from pipeline.bars.extremes import false_extremes
from pipeline.bars.judging import PastOnly, Sample
from pipeline.bars.returns import Market
from pipeline.bars.signature import Signature
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.frames.inputs import Config, Frame, as_settings, like_input
from pipeline.layout.names import named
from pipeline.layout.tape import tape_columns
from pipeline.settings import Settings
from pipeline.settings.bars import BarSettings
from pipeline.settings.section import validate
from pipeline.ticks.prices import parse_prices
from pipeline.ticks.times import format_times

_TRADE_COUNT = "trades|tradecount|numberoftrades|numtrades|transactions|count"
_VWAP = "vwap|vw"


def clean_bars(
    frame: Frame,
    *,
    length: str | None = None,
    method: Literal["garch", "realised"] | None = None,
    past_only: bool = False,
    config: Config = None,
    instrument: str | None = None,
    time_format: str | None = None,
) -> Frame:
    """A row for each bar of a pandas or Polars frame of ticks or bars, as `olsen bars` writes it.

    Ticks and bars are judged with hindsight, unless `past_only`.
    """
    settings = with_choices(as_settings(config), length, method)
    series = BarSeries(frame_source(frame, settings, instrument, time_format), past_only=past_only)
    return cast(Frame, like_input(pl.concat(series.tables()), frame))


def realized_variance(
    frame: Frame,
    *,
    length: str | None = None,
    config: Config = None,
    instrument: str | None = None,
    time_format: str | None = None,
) -> Frame:
    """A row for each instrument and day: the sum of the squared returns of its bars of `length`.

    Only accepted ticks count. The first return runs from the day's first price, so the night is
    left out. Days begin at midnight in `[bars] pattern_zone`.
    """
    settings = with_choices(as_settings(config), length, None)
    series = BarSeries(frame_source(frame, settings, instrument, time_format))
    return cast(Frame, like_input(series.realized_variance(), frame))


def with_choices(settings: Settings, length: str | None, method: str | None) -> Settings:
    """The settings, overridden by what was given."""
    given = {"length": length, "method": method}
    own = msgspec.structs.asdict(settings.bars) | {k: v for k, v in given.items() if v is not None}
    return msgspec.structs.replace(settings, bars=validate(own, BarSettings, "bars"))


class BarSeries:
    """Reads a source into each instrument's bars. Only the bars stay in memory.

    The first `signatures` instruments also get a signature, which has to see every tick.
    """

    def __init__(self, source: TickSource, signatures: int = 0, *, past_only: bool = False) -> None:
        if past_only and source.used_hindsight:
            raise InputError(
                "these verdicts used hindsight, so bars of them cannot be of the past alone; "
                "give the raw ticks, or verdicts of the mode realtime"
            )
        self.settings, self.skipped, self._past_only = source.settings, 0, past_only
        self._absent = _absent_totals(source)
        self._instruments: dict[str, _InstrumentBars] = {}
        for rows in self._usable_rows(source):
            accepted = as_accepted(rows, self.settings)
            for name, own in accepted.rows_by_instrument():
                if name not in self._instruments:
                    is_shown = len(self._instruments) < signatures
                    self._instruments[name] = _InstrumentBars(self.settings, name, is_shown)
                instrument, ticks = self._instruments[name], accepted.ticks[own]
                pieces = as_bars(ticks["time"], instrument.market.scale.prices(ticks), ticks)
                if source.has_bars:
                    instrument.check_stamps(pieces["time"])
                    for field in {"open", "high", "low"}.intersection(rows.columns):
                        given = rows[field].to_numpy()[own]
                        pieces[field] = np.where(np.isfinite(given), given, pieces["close"])
                    _add_given_totals(pieces, rows[own])
                    instrument.given.append(pieces)
                instrument.add(pieces)
        self._bars = {name: each.finish() for name, each in self._instruments.items()}
        self._samples: dict[str, Sample] = {}

    def tables(self) -> Iterator[pl.DataFrame]:
        """Each instrument's rows in turn, in at least one frame."""
        method, past_only = self.settings.bars.method, self._past_only
        if not self._bars:
            yield Sample(self.settings, "", np.zeros(0, BAR)).table(method).drop(self._absent)
        for name, bars in self._bars.items():
            table = (
                PastOnly(self.settings, name).judge(bars)
                if past_only
                else self._sample(name).table(method)
            )
            yield self._instruments[name].with_false_extremes(table.drop(self._absent), past_only)

    def realized_variance(self) -> pl.DataFrame:
        """For each instrument and day, the sum of its squared returns from bar to bar."""
        days = [
            each.market.realized_variance(self._bars[name]).insert_column(
                1, pl.lit(name, pl.String).alias("instrument")
            )
            for name, each in self._instruments.items()
        ]
        schema = {
            "date": pl.Date,
            "instrument": pl.String,
            "realized_variance": pl.Float64,
            "returns": pl.Int64,
        }
        return pl.concat([pl.DataFrame(schema=schema), *days])

    def studies(self) -> list[tuple[Sample, Signature]]:
        """What a report needs of the instruments that have a signature."""
        own = self._instruments.items()
        return [(self._sample(name), each.signature) for name, each in own if each.signature]

    def _sample(self, name: str) -> Sample:
        if name not in self._samples:
            self._samples[name] = Sample(self.settings, name, self._bars[name])
        return self._samples[name]

    def _usable_rows(self, source: TickSource) -> Iterator[pl.DataFrame]:
        """The accepted rows. Raw bars are not filtered, since their outliers are sought here."""
        if source.is_cleaned or not source.has_bars:
            yield from source.accepted("realtime" if self._past_only else "historical")
            return
        for batch in source.batches:
            rows = batch.filter(pl.col("time").is_not_null(), pl.col("close").is_finite())
            self.skipped += batch.height - rows.height
            yield rows.drop("seq", "bid", "ask", strict=False)


def _absent_totals(source: TickSource) -> list[str]:
    """The columns that this input can say nothing of."""
    names = source.schema.names()
    has_trades = "price" in names
    has_volume = "size" in tape_columns(names, source.settings.input)
    is_known = {
        "trades": has_trades or (source.has_bars and named(names, _TRADE_COUNT)),
        "volume": has_volume and (has_trades or source.has_bars),
        "vwap": has_volume and (has_trades or (source.has_bars and named(names, _VWAP))),
    }
    return [name for name, known in is_known.items() if not known]


def _add_given_totals(pieces: Array, rows: pl.DataFrame) -> None:
    """Take the number of trades and the turnover from the input's own bars, if it has them."""
    count, vwap = named(rows.columns, _TRADE_COUNT), named(rows.columns, _VWAP)
    pieces["trades"] = np.nan_to_num(parse_prices(rows[count])).clip(0, 1e15) if count else 0
    pieces["turnover"] = pieces["volume"] * (parse_prices(rows[vwap]) if vwap else np.nan)
    pieces["turnover"][pieces["volume"] == 0] = 0


class _InstrumentBars:
    def __init__(self, settings: Settings, name: str, is_shown: bool) -> None:
        self.market = Market(settings, name)
        self.signature = Signature(self.market) if is_shown else None
        self._name, self._builder = name, Builder(self.market.length)
        self._bars: list[Array] = []
        self.given: list[Array] = []  # the bars of the input, if it has bars
        self._last_stamp, self._least_step = np.zeros(0, np.int64), np.inf

    def check_stamps(self, times: Array) -> None:
        """Refuse input bars that are out of order, and note their least spacing."""
        times, self._last_stamp = np.append(self._last_stamp, times), times[-1:]
        steps = np.diff(times)
        if (steps < 0).any():
            before, after = format_times(times[(steps < 0).argmax() :][:2])
            raise InputError(f"{self._name!r} has a bar at {after} after {before}; sort by time")
        if steps.any():
            self._least_step = min(self._least_step, steps[steps > 0].min())

    def add(self, pieces: Array) -> None:
        self._bars.append(self._builder.add(pieces))
        if self.signature:
            self.signature.add(pieces)

    def with_false_extremes(self, table: pl.DataFrame, past_only: bool) -> pl.DataFrame:
        """Reject the bars that hold a false high or low of the input's."""
        if not self.given:
            return table
        given, reason = np.concatenate(self.given), pl.col("reason")
        starts = given["time"] - given["time"] % self.market.length
        for name, is_false in zip(
            ("false_high", "false_low"), false_extremes(given, past_only), strict=True
        ):
            is_hit = pl.col("time").to_physical().is_in(starts[is_false].tolist())
            table = table.with_columns(
                accepted=pl.col("accepted") & ~is_hit,
                reason=pl.when(is_hit & (reason != "outlier")).then(pl.lit(name)).otherwise(reason),
            )
        return table

    def finish(self) -> Array:
        if self.market.length < self._least_step < np.inf:
            raise InputError(
                f"the bars of {self._name!r} are {self._least_step / 1e9:g}s apart, which is too "
                f"coarse for bars of {self.market.settings.length}; choose a longer length"
            )
        return np.concatenate([*self._bars, self._builder.close()])
