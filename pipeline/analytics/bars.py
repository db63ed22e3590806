"""Judged bars, for data frames and for `olsen bars`."""

import contextlib
from collections.abc import Iterator
from typing import Literal, NamedTuple, cast

import msgspec
import numpy as np
import polars as pl

from pipeline.analytics.accepted import TickSource, frame_source
from pipeline.analytics.bar_input import BarInput
from pipeline.bars.building import BAR, Builder
from pipeline.bars.false_prices import false_prices
from pipeline.bars.judging import PastOnly, Sample
from pipeline.bars.returns import Market
from pipeline.bars.signature import Signature
from pipeline.compiled import Array
from pipeline.frames.inputs import Config, Frame, as_settings, like_input
from pipeline.settings import Settings
from pipeline.settings.bars import BarSettings
from pipeline.settings.section import validate
from pipeline.ticks.time_text import DAY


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


def with_choices(settings: Settings, length: str | None, method: str | None) -> Settings:
    """The settings, overridden by what was given."""
    given = {"length": length, "method": method}
    own = msgspec.structs.asdict(settings.bars) | {k: v for k, v in given.items() if v is not None}
    return msgspec.structs.replace(settings, bars=validate(own, BarSettings, "bars"))


class _Built(NamedTuple):
    """One instrument's bars, before their returns are judged."""

    market: Market
    bars: Array
    false_bars: dict[str, Array]
    """By the reason, the starts of the bars that hold a false price of the input's bars."""

    signature: Signature | None


class BarSeries:
    """Reads a source into each instrument's bars. Only the bars stay in memory.

    The first `signatures` instruments also get a signature, which has to see every tick.
    """

    def __init__(self, source: TickSource, signatures: int = 0, *, past_only: bool = False) -> None:
        self.settings, self._past_only = source.settings, past_only
        self._input = BarInput(source, past_only=past_only)
        self.skipped = self._input.skipped
        with contextlib.closing(self._input.recording) as recording:
            self._built = {
                name: self._build(name, is_shown=place < signatures)
                for place, name in enumerate(recording.tracks)
            }
        self.remarks = list(recording.remarks())
        self._samples: dict[str, Sample] = {}

    def tables(self) -> Iterator[pl.DataFrame]:
        """Each instrument's rows in turn, in at least one frame."""
        method, absent = self.settings.bars.method, self._input.absent_totals()
        if not self._built:
            yield Sample(Market(self.settings, ""), "", np.zeros(0, BAR)).table(method).drop(absent)
        for name, built in self._built.items():
            if self._past_only and len(built.bars):
                table = PastOnly(self.settings, name).judge(built.bars)
            else:
                table = self._sample(name).table(method)
            for reason, starts in built.false_bars.items():
                is_false = pl.col("time").to_physical().is_in(starts.tolist())
                table = table.with_columns(
                    accepted=pl.col("accepted") & ~is_false,
                    reason=pl.when(is_false).then(pl.lit(reason)).otherwise("reason"),
                )
            yield table.drop(absent)

    def studies(self) -> list[tuple[Sample, Signature]]:
        """What a report needs of the instruments that have a signature."""
        own = self._built.items()
        return [(self._sample(name), each.signature) for name, each in own if each.signature]

    def _sample(self, name: str) -> Sample:
        if name not in self._samples:
            self._samples[name] = Sample(self._built[name].market, name, self._built[name].bars)
        return self._samples[name]

    def _build(self, name: str, is_shown: bool) -> _Built:
        track = self._input.recording.tracks[name]
        calendar = None if self._past_only else track.calendar()
        market = Market(self.settings, name, calendar)
        given = self._input.given_bars(name, market.length)
        span = self._input.span(given) if market.length == DAY else 0
        chunks = track.with_hindsight(calendar, span) if calendar else track.as_they_came()
        found = false_prices(self._input.pieces(given), self._past_only) if len(given) else {}
        false_bars = {reason: [np.zeros(0, np.int64)] for reason in found}
        builder, bars = Builder(market.length), []
        signature = Signature(market) if is_shown else None
        for chunk in chunks:
            ticks = market.for_bars(chunk)
            starts = np.empty(len(ticks), np.int64)
            bars.append(builder.add(self._input.pieces(ticks), starts))
            for reason, is_false in found.items():
                false_bars[reason].append(starts[np.isin(ticks["seq"], given["seq"][is_false])])
            if signature:
                signature.add(self._input.pieces(chunk))
        all_bars = np.concatenate([*bars, builder.close()], dtype=BAR)
        return _Built(
            market, all_bars, {k: np.concatenate(v) for k, v in false_bars.items()}, signature
        )
