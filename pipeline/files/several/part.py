"""One input among several, and what its ticks show of its times, prices and instruments."""

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Self

import polars as pl

from pipeline.files.merge import EARLIEST
from pipeline.files.result_columns import INPUT_FILE, run_of_file
from pipeline.files.survey import Survey
from pipeline.files.tick_table import TickTable
from pipeline.layout.layout import UNNAMED
from pipeline.layout.tape import find_notices
from pipeline.settings import Settings
from pipeline.ticks.time_order import FEW_STAMPS, middle_stamp
from pipeline.ticks.time_text import DAY, MINUTE

OPENING_TICKS = 20  # two inputs that agree in so many have the same ticks
TICK_FIELDS = pl.col("^(time|instrument|origin|bid|ask|price|close)$")

_FIRST_TICKS = 9  # their median counts, so that one wrong tick does not
_WILD = 25 * DAY  # a stamp so far before the middle one is not the start
_PRICE = pl.coalesce(pl.col("^(bid|price|close)$"), None).cast(pl.Float64)


@dataclass(frozen=True, eq=False)
class Part:
    """One file, and what its first ticks showed. The ticks are let go, since files may be many."""

    survey: Survey
    name: str
    """The file's name. For a file in a folder of results, it is that of the input behind it."""

    start: int
    middle: float
    level: float
    instruments: frozenset[str]
    opening: pl.DataFrame
    """Its first ticks, by which a copy of it is known."""

    has_only_notices: bool
    """Whether they are all cancels and corrections, which repeat the trades of another file."""

    is_by_instrument: bool = False
    """Whether it lists one instrument after another, and so is not in time order."""

    earliest: int = EARLIEST
    """Of any row of such a file, since a later instrument may begin before the first."""

    @classmethod
    def of(cls, survey: Survey, settings: Settings) -> Self:
        sample, name = survey.sample, survey.source.table.name
        times = sample["time"].to_physical().drop_nulls()
        if _is_in_results(name) and INPUT_FILE in sample.columns:
            name = str(sample[INPUT_FILE].first(ignore_nulls=True) or name)
        is_notice = find_notices(sample, settings.input, settings.rules)
        return cls(
            survey=survey._replace(sample=sample.clear()),
            name=name,
            start=_start(times),
            middle=times.to_frame().median().item() or 0,
            level=_median(sample.select(_PRICE).to_series()),
            instruments=frozenset(sample["instrument"].unique()),
            opening=_own_copy(sample.head(OPENING_TICKS).select(TICK_FIELDS)),
            has_only_notices=is_notice is not None and bool(len(is_notice) and is_notice.all()),
        )

    @property
    def source(self) -> TickTable:
        return self.survey.source

    @property
    def has_quotes(self) -> bool:
        return "bid" in self.survey.sample.columns

    @property
    def is_unnamed(self) -> bool:
        return self.instruments == {UNNAMED}

    @property
    def is_in_results(self) -> bool:
        """Whether it is one of the files of a folder of results."""
        return _is_in_results(self.source.table.name)

    def read_through(self) -> Self:
        """The same, after a look at every row."""
        names: set[str] = set()
        start, rows, late, latest = self.start, 0, 0, EARLIEST
        earliest = self.start
        for ticks in self.source.ticks():
            names.update(ticks["instrument"].unique())
            times = ticks["time"].to_physical().drop_nulls()
            if len(times):
                earliest = min(earliest, times.to_numpy().min().item())
                start = start if rows else _start(times)
                running = times.rolling_min(5).fill_null(times.min()).cum_max().clip(latest)
                late += int((times < running - MINUTE).sum())
                rows, latest = rows + len(times), running[-1]
        is_by_instrument = len(names) > 1 and late > rows / 100
        return replace(
            self,
            start=start,
            instruments=frozenset(names),
            is_by_instrument=is_by_instrument,
            earliest=earliest,
        )

    def first_and_last_price(self) -> tuple[float, float]:
        """Where its prices begin and end, which takes a look at every row."""
        first = last = pl.Series(dtype=pl.Float64)
        for ticks in self.source.ticks():
            prices = ticks.select(_PRICE).to_series().drop_nulls()
            first = pl.concat([first, prices]).head(_FIRST_TICKS)
            last = pl.concat([last, prices]).tail(_FIRST_TICKS)
        return _median(first), _median(last)

    def with_instrument(self, name: str) -> Self:
        """The same, with a name for the rows that have none."""
        survey = self.survey._replace(source=replace(self.source, instrument=name))
        opening = self.opening.with_columns(instrument=pl.lit(name))
        return replace(self, survey=survey, instruments=frozenset([name]), opening=opening)

    def with_origin(self, name: str) -> Self:
        sample = self.survey.sample.with_columns(origin=pl.lit(None, pl.String))
        source = replace(self.source, origin=name)
        return replace(self, survey=self.survey._replace(source=source, sample=sample))


def neighbours_of(parts: Sequence[Part], labels: Sequence[str]) -> Iterator[tuple[Part, Part]]:
    """The files of different labels that follow each other in time."""
    timed = sorted(zip(parts, labels, strict=True), key=lambda each: each[0].start)
    for (one, label), (other, other_label) in itertools.pairwise(timed):
        if label != other_label and one.start:
            yield one, other


def side_by_side(parts: Sequence[Part], labels: Sequence[str]) -> bool:
    """Whether two files of different labels start within each other's first ticks."""
    return any(other.start <= one.middle for one, other in neighbours_of(parts, labels))


def _is_in_results(name: str) -> bool:
    return run_of_file(name) != name


def _own_copy(rows: pl.DataFrame) -> pl.DataFrame:
    """A slice would keep its whole batch in memory."""
    return pl.read_ipc(rows.write_ipc(None, compat_level=pl.CompatLevel.oldest()).getvalue())


def _start(times: pl.Series) -> int:
    """The earliest of the first stamps that is not wild, or 0."""
    first = times.head(FEW_STAMPS).to_numpy()
    return int(first[first > middle_stamp(first) - _WILD].min()) if len(first) else 0


def _median(prices: pl.Series) -> float:
    return prices.to_frame().median().item() or math.nan
