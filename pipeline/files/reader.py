"""Any number of tick files as one stream of frames with the default column names."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import polars as pl

from pipeline.files.ahead import one_ahead
from pipeline.files.columns import FIELDS, given_names
from pipeline.files.formats import open_table
from pipeline.files.guess import guess_layout
from pipeline.files.layout import UNREADABLE
from pipeline.files.options import ReadOptions
from pipeline.files.series import Part, in_order, instruments_by_name
from pipeline.files.sources import find_sources
from pipeline.files.spool import backwards
from pipeline.files.table import conform, merge_schemas
from pipeline.settings import Settings
from pipeline.ticks.times import UTC_TIME

Paths = str | Path | Iterable[str | Path]


class TickReader:
    """Ticks, oldest first, in frames of one `schema`. It can be iterated more than once.

    Frames have `time` (ns, UTC), `instrument`, the prices that the files have as floats, `origin`
    if there is one, every other column as it came, and `unreadable`. Every layout is checked
    before any row is given out. Use it in a `with` block, which removes the copy of a pipe.
    """

    def __init__(
        self, paths: Paths, settings: Settings | None = None, options: ReadOptions | None = None
    ) -> None:
        self.settings = settings or Settings()
        layout, options = self.settings.input, options or ReadOptions()
        self.paths = [paths] if isinstance(paths, str | Path) else list(paths)
        with contextlib.ExitStack() as cleanup:
            self._sources = [each for path in self.paths for each in find_sources(path, cleanup)]
            given = given_names(layout).values()
            tables = (open_table(source, options, given) for source in self._sources)
            parts = [Part.of(guess_layout(table, layout, options)) for table in tables]
            if not options.instrument and (names := instruments_by_name(parts)):
                named = (dataclasses.replace(options, instrument=name) for name in names)
                parts = [
                    Part.of(guess_layout(part.guess.table, layout, own))
                    for part, own in zip(parts, named, strict=True)
                ]
            self._guesses = in_order(parts)
            self._cleanup = cleanup.pop_all()
        self.schema = tick_schema(guess.sample.schema for guess in self._guesses)
        self.unreadable_rows = 0
        self.first_unreadable = ""

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def __iter__(self) -> Iterator[pl.DataFrame]:
        return one_ahead(self._batches())

    @property
    def is_newest_first(self) -> bool:
        """Whether all files had to be turned round."""
        return {guess.layout.is_newest_first for guess in self._guesses} == {True}

    @property
    def share_read(self) -> float:
        """How far the reading has come, from 0 to 1."""
        size = sum(source.size for source in self._sources)
        return sum(source.position for source in self._sources) / max(size, 1)

    def describe(self) -> list[str]:
        """How the files are read: one line for all that are read alike."""
        alike: dict[str, list[str]] = {}
        for guess in self._guesses:
            alike.setdefault(guess.description, []).append(guess.table.name)
        return [
            f"{first}{f' and {len(others)} more' if others else ''}: {description}"
            for description, (first, *others) in alike.items()
        ]

    def _batches(self) -> Iterator[pl.DataFrame]:
        self.unreadable_rows = 0
        for source in self._sources:
            source.position = 0
        for guess in self._guesses:
            batches = guess.table.batches()
            batches = backwards(batches) if guess.layout.is_newest_first else batches
            for ticks in guess.layout.convert(batches):
                if faults := ticks[UNREADABLE].count():
                    if not self.unreadable_rows:
                        first = ticks[UNREADABLE].drop_nulls()[0]
                        self.first_unreadable = f"{guess.table.name}, {first}"
                    self.unreadable_rows += faults
                if ticks.height:
                    yield conform(ticks, self.schema)


def read_ticks(
    paths: Paths, settings: Settings | None = None, options: ReadOptions | None = None
) -> Iterator[pl.DataFrame]:
    """The frames of a `TickReader`, without the column `unreadable`."""
    with TickReader(paths, settings, options) as reader:
        for ticks in reader:
            yield ticks.drop(UNREADABLE)


def tick_schema(schemas: Iterable[pl.Schema]) -> pl.Schema:
    """One schema for ticks from several tables: the tick's fields first, `unreadable` last."""
    least = {"time": UTC_TIME, "instrument": pl.String(), UNREADABLE: pl.String()}
    merged = merge_schemas([least, *schemas])
    fields = [field for field in FIELDS if field in merged]
    others = [name for name in merged if name not in (*fields, UNREADABLE)]
    return pl.Schema({name: merged[name] for name in (*fields, *others, UNREADABLE)})
