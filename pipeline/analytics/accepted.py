"""The accepted ticks of files and frames, whether they are raw or have been cleaned already."""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from pipeline.cleaning.cleaner import Cleaner, Mode
from pipeline.cleaning.saved_verdicts import saved_verdicts
from pipeline.cleaning.summary import Summary, counted
from pipeline.errors import InputError
from pipeline.files import ReadOptions, TickReader
from pipeline.frames.inputs import open_ticks
from pipeline.layout.marks import read_marks
from pipeline.market.series import MarketSeries
from pipeline.operators.scales import Scale
from pipeline.settings import Settings
from pipeline.ticks.accepted import Accepted
from pipeline.ticks.records import FEED_CALENDARS
from pipeline.ticks.times import format_times


@dataclass
class TickSource:
    """Batches of ticks with the default column names."""

    settings: Settings
    schema: pl.Schema
    batches: Iterable[pl.DataFrame]
    is_cleaned: bool
    summary: Summary | None = None  # counts the verdicts
    calendar: str = ""  # that of the files' vendor
    shows_no_notice: Callable[[], bool] | None = None  # whether no row cancels or corrects a trade
    misdated: int = 0  # accepted ticks that `series` has left out

    @property
    def has_bars(self) -> bool:
        return "close" in self.schema

    @property
    def used_hindsight(self) -> bool:
        """Whether the rows are historical verdicts, or what is left of such."""
        return "decided_at" in self.schema

    def verdicts(self, mode: Mode) -> Iterator[pl.DataFrame]:
        """All verdicts, in at least one frame. Raw ticks go through the filter in `mode`."""
        verdicts = self.batches
        if self.is_cleaned:
            yield pl.DataFrame(schema=self.schema).cast({"accepted": pl.Boolean, "seq": pl.Int64})
        else:
            cleaner = Cleaner(self.settings, mode)
            if mode == "historical" and self.shows_no_notice:
                cleaner.notices.ruled_out = self.shows_no_notice()
            verdicts = cleaner.run(self.batches, self.schema)
        yield from self.summary.watch(verdicts) if self.summary else verdicts

    def accepted(self, mode: Mode) -> Iterator[pl.DataFrame]:
        """The accepted rows among the `verdicts`."""
        for batch in self.verdicts(mode):
            yield batch.filter("accepted", pl.col("time").is_not_null())

    def series(
        self, verdicts: Iterable[pl.DataFrame] | None = None, *, for_hindsight: bool = False
    ) -> Iterator[Accepted]:
        """The market's series of the source's `verdicts`, by default the real-time ones."""
        market = MarketSeries(self.settings, for_hindsight=for_hindsight)
        for batch in self.verdicts("realtime") if verdicts is None else verdicts:
            layout, rules = self.settings.input, self.settings.rules
            marks = read_marks(batch.columns, batch.get_column, batch.height, layout, rules)
            if self.calendar:
                marks.calendars[:] = FEED_CALENDARS.index(self.calendar)
            yield _with_logarithms(market.add(batch, marks), self.settings)
        yield _with_logarithms(market.release(), self.settings)
        self.misdated = market.left_out

    def remarks(self) -> list[str]:
        """What the filter has rejected or corrected, if any verdict has been read."""
        lines = []
        if self.summary and self.summary.ticks:
            lines = self.summary.lines(may_lack_rejected=self.is_cleaned)
        if self.misdated:
            lines.append(f"  {counted(self.misdated, 'accepted tick')} left out, as misdated")
        return lines


def file_source(reader: TickReader, batches: Iterable[pl.DataFrame]) -> TickSource:
    """The source of a reader's `batches`, which may be raw ticks or results."""
    if reader.has_verdicts:
        batches = saved_verdicts(reader, batches)
    return TickSource(
        reader.settings,
        reader.schema,
        batches,
        reader.has_verdicts,
        Summary(reader.settings, reader.column_of, assumes_utc=reader.assumes_utc),
        reader.calendar,
        reader.shows_no_notice,
    )


def frame_source(
    frame: Any, settings: Settings, instrument: str | None, time_format: str | None
) -> TickSource:
    """Whatever `pipeline.clean` takes, read into memory."""
    options = ReadOptions(instrument=instrument, time_format=time_format)
    with open_ticks(frame, settings, options) as reader:
        if reader.paths:
            source = file_source(reader, list(reader))
            source.shows_no_notice = None  # the files are closed by then
            return source
        is_cleaned = reader.schema.get("accepted") == pl.Boolean and "seq" in reader.schema
        return TickSource(
            settings, reader.schema, list(reader), is_cleaned, calendar=reader.calendar
        )


def _with_logarithms(accepted: Accepted, settings: Settings) -> Accepted:
    """The same ticks, unless one has a price without a logarithm where that is needed."""
    ticks = accepted.ticks
    low = ticks[(ticks["ask"] <= 0) | (ticks["price"] <= 0)]
    for member, first in zip(*np.unique(low["member"], return_index=True), strict=True):
        name = accepted.names[member]
        if Scale.of(settings, name).is_logarithmic:
            raise InputError(
                f"{name!r} has a price of 0 or less at {format_times([low['time'][first]])[0]}, "
                "which has no percentage return. To measure its changes as differences, set kind = "
                '"points"'
            )
    return accepted
