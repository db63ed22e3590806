"""What bars and daily measures are made of: the market's series, or bars that came ready-made."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from pipeline.analytics.accepted import TickSource
from pipeline.analytics.recording import Recording
from pipeline.bars.building import as_bars
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.layout.names import named
from pipeline.layout.tape import tape_columns
from pipeline.ticks.accepted import joined
from pipeline.ticks.prices import parse_prices
from pipeline.ticks.time_text import DAY
from pipeline.ticks.times import format_times

_TRADE_COUNT = "trades|tradecount|numberoftrades|numtrades|transactions|count"
_VWAP = "vwap|vw"
_FALSE = ("false_high", "false_low", "false_close", "cancelled")  # reasons of `olsen bars`


class BarInput:
    """Reads a source to its end. Close its `recording` when that has been used."""

    def __init__(self, source: TickSource, *, past_only: bool = False) -> None:
        if past_only and source.used_hindsight:
            raise InputError(
                "these verdicts used hindsight, so bars of them cannot be of the past alone; "
                "give the raw ticks, or verdicts of the mode realtime"
            )
        self._source, self.recording = source, Recording(source.settings)
        self.skipped = 0
        """Rows of bars without a time or a close, or that are marked as false."""

        parts = [np.zeros((0, 5))]
        verdicts = source.verdicts("realtime" if past_only else "historical")
        if source.has_bars:
            verdicts = _numbered(verdicts if source.is_cleaned else self._unfiltered(), parts)
        for series in source.series(verdicts, for_hindsight=not past_only):
            self.recording.add(series)
        self._given = np.concatenate(parts)  # the input's open, high, low, trades and VWAP

    def pieces(self, ticks: Array) -> Array:
        """Recorded ticks as BAR records, each with all that the input says of it."""
        pieces = as_bars(ticks)
        if self._source.has_bars:
            opens, highs, lows, trades, vwaps = self._given[ticks["seq"]].T
            for field, given in (("open", opens), ("high", highs), ("low", lows)):
                pieces[field] = np.where(np.isfinite(given), given, pieces["close"])
            pieces["trades"] = np.nan_to_num(trades).clip(0, 1e15)
            pieces["turnover"] = np.where(pieces["volume"] == 0, 0, pieces["volume"] * vwaps)
        return pieces

    def given_bars(self, name: str, length: int) -> Array:
        """The recorded ticks that are bars. Refuses them if they are longer than `length`."""
        ticks = self.recording.tracks[name].as_they_came() if self._source.has_bars else ()
        bars = joined(ticks)
        steps = np.diff(bars["time"])
        if (steps > 0).any() and length < steps[steps > 0].min():
            raise InputError(
                f"the bars of {name!r} are {steps[steps > 0].min() / 1e9:g}s apart, which is too "
                f"coarse for bars of {self._source.settings.bars.length}; choose a longer length"
            )
        return bars

    def span(self, given: Array) -> int:
        """How long each of the `given_bars` lasts if that is less than a day, and else 0."""
        steps = np.diff(given["time"])
        return int(steps[steps > 0].min(initial=DAY)) % DAY

    def absent_totals(self) -> list[str]:
        """The columns of a bar that this input can say nothing of."""
        source, names = self._source, self._source.schema.names()
        has_trades = "price" in names
        has_volume = "size" in tape_columns(names, source.settings.input)
        is_known = {
            "trades": has_trades or (source.has_bars and named(names, _TRADE_COUNT)),
            "volume": has_volume and (has_trades or source.has_bars),
            "vwap": has_volume and (has_trades or (source.has_bars and named(names, _VWAP))),
        }
        return [name for name, known in is_known.items() if not known]

    def _unfiltered(self) -> Iterator[pl.DataFrame]:
        """Raw bars are taken as they are, since the tick filter would reject true jumps in them."""
        batches, schema = self._source.batches, self._source.schema
        if "revision" in schema:  # a worker's, in which a revised bar comes after later ones
            bars = pl.concat([pl.DataFrame(schema=schema), *batches])
            batches = [bars.unique(["instrument", "time"], keep="last").sort("time", "instrument")]
        for batch in batches:
            rows = batch.filter(pl.col("time").is_not_null(), pl.col("close").is_finite())
            if {"accepted", "reason"} <= schema.keys():
                rows = rows.filter(~pl.col("reason").cast(pl.String).is_in(_FALSE).fill_null(False))
            self.skipped += batch.height - rows.height
            yield rows.drop("bid", "ask", strict=False).with_columns(accepted=True)


def _numbered(batches: Iterator[pl.DataFrame], parts: list[Array]) -> Iterator[pl.DataFrame]:
    """Bars with their row's number as `seq`, under which `parts` gets the rest of each."""
    count, latest = 0, dict[str, int]()
    for batch in batches:
        _refuse_disorder(batch.filter("accepted"), latest)
        names = (
            "open",
            "high",
            "low",
            named(batch.columns, _TRADE_COUNT),
            named(batch.columns, _VWAP),
        )
        absent = np.full(batch.height, np.nan)
        columns = [
            parse_prices(batch[name]) if name and name in batch else absent for name in names
        ]
        parts.append(np.column_stack(columns))
        yield batch.with_columns(seq=pl.int_range(count, count + pl.len(), dtype=pl.Int64))
        count += batch.height


def _refuse_disorder(bars: pl.DataFrame, latest: dict[str, int]) -> None:
    """`latest` has each instrument's last stamp, and is brought up to date."""
    stamps = pl.col("time").to_physical().drop_nulls()
    for name, own in bars.group_by("instrument").agg(stamps).iter_rows():
        times = np.array([latest[name], *own] if name in latest else own, np.int64)
        backwards = np.flatnonzero(times[1:] < times[:-1])
        if len(backwards):
            before, after = format_times(times[backwards[0] :][:2])
            raise InputError(f"{name!r} has a bar at {after} after {before}; sort by time")
        if len(times):
            latest[name] = int(times[-1])
