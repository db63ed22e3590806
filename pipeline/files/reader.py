"""Tick files, merged by time, as one stream of frames with the default column names."""

import contextlib
import dataclasses
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import msgspec
import polars as pl

from pipeline.files.choice import chosen_rows, refusing_others
from pipeline.files.formats.detect import open_table
from pipeline.files.formats.sources import ByteSource, find_sources
from pipeline.files.formats.unread import Unread
from pipeline.files.merge import KEY, Stream, keyed, merged, sorted_by_time
from pipeline.files.options import EarlierRun, ReadOptions
from pipeline.files.prefetch import prefetch
from pipeline.files.result_columns import (
    INPUT_FILE,
    INPUT_ID,
    INPUT_ROW,
    SOURCE_COLUMNS,
    holds_verdicts,
)
from pipeline.files.several.nameless import with_instruments, with_known_instruments
from pipeline.files.several.overlap import OverlapWatch
from pipeline.files.several.part import Part
from pipeline.files.several.series import arrange
from pipeline.layout.columns import FIELDS, given_names
from pipeline.layout.guess import Guess, guess_layout
from pipeline.layout.layout import UNREADABLE
from pipeline.layout.table import Table, conform, free_name, merge_schemas, with_row_numbers
from pipeline.settings import Settings
from pipeline.settings.families import Families
from pipeline.storage.provenance import Provenance
from pipeline.ticks.times import UTC_TIME

Paths = str | Path | Iterable[str | Path]

TABLE = "\0table"
"""A column of each row's place in `TickReader.tables`."""

_ROW = "\0input row"


class TickReader:
    """Ticks, oldest first, in frames of one `schema`. It can be iterated more than once.

    Frames have `time` (ns, UTC), `instrument`, the prices that the files have as floats, `origin`
    if there is one, every other column as it came, and `unreadable`. Every layout is checked
    before any row is given out. Use it in a `with` block, which removes the copy of a pipe.
    """

    def __init__(
        self,
        paths: Paths | Iterable[str | Path | Table],
        settings: Settings | None = None,
        options: ReadOptions | None = None,
    ) -> None:
        self.settings = settings or Settings()
        inputs = [paths] if isinstance(paths, str | Path) else list(paths)
        self.paths = [each for each in inputs if not isinstance(each, Table)]
        self.unread: list[Unread] = []
        self._options = options or ReadOptions()
        if self._options.price_unit is None:
            unit = self._options.earlier.price_unit
            self._options = dataclasses.replace(self._options, price_unit=unit)
        self._sources: list[ByteSource] = []
        with contextlib.ExitStack() as cleanup:
            tables = [table for each in inputs for table in self._open(each, cleanup)]
            parts = self._named([Part.of(self._guess(table)) for table in tables])
            self._groups = arrange(parts, Families(self.settings).group)
            self._guesses = [part.guess for group in self._groups for part in group]
            self._cleanup = cleanup.pop_all()
        self.tables = [guess.table for guess in self._guesses]
        self.schema = tick_schema(guess.sample.schema for guess in self._guesses)
        self.unreadable_rows = 0
        self.first_unreadable = ""
        self._constants: dict[Guess, dict[str, str | int]] = {guess: {} for guess in self._guesses}
        self._renamed: dict[str, str] = {}
        self._numbers_rows = False

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._cleanup.close()

    def __iter__(self) -> Iterator[pl.DataFrame]:
        batches, name = self._batches(), self._options.instrument
        if name and self._options.is_instrument_for_all and self.has_verdicts:
            batches = chosen_rows(batches, name)
        return prefetch(batches)

    def add_sources(self, *, with_ids: bool = False) -> None:
        """From now on each row says which input and row it came from, and perhaps the input's id.

        The input's own columns of those names get `input_` in front.
        """
        names = self.schema.names()
        self._renamed = {name: free_name(name, names) for name in SOURCE_COLUMNS if name in names}
        self._numbers_rows = True
        for guess, constants in self._constants.items():
            constants[INPUT_FILE] = guess.table.name.encode(errors="replace").decode()
            if with_ids and guess.table.digest:
                constants[INPUT_ID] = guess.table.digest()
        own = {self._renamed.get(name, name): dtype for name, dtype in self.schema.items()}
        added = {INPUT_FILE: pl.String(), INPUT_ROW: pl.Int64()}
        if with_ids:
            added[INPUT_ID] = pl.String()
        self.schema = tick_schema([pl.Schema(own), pl.Schema(added)])

    def add_table_numbers(self) -> None:
        """From now on each row has the column TABLE."""
        for number, constants in enumerate(self._constants.values()):
            constants[TABLE] = number
        self.schema = tick_schema([self.schema, pl.Schema({TABLE: pl.Int32()})])

    @property
    def input_ids(self) -> list[str]:
        """The ids that `add_sources` gave the inputs."""
        return [str(each[INPUT_ID]) for each in self._constants.values() if INPUT_ID in each]

    @property
    def has_several_inputs(self) -> bool:
        """A folder counts as several whatever it holds, so that the columns do not depend on it."""
        return len(self.tables) > 1 or any(Path(path).is_dir() for path in self.paths)

    @property
    def has_verdicts(self) -> bool:
        """Whether the files are results, and not plain ticks."""
        return holds_verdicts(self.schema)

    @property
    def has_only_accepted(self) -> bool:
        """Whether some of the files record that their rejected ticks were left out."""
        return any(table.made_by and table.made_by.only_accepted for table in self.tables)

    @property
    def assumes_utc(self) -> bool:
        """Whether some times name no zone, and nobody has said which it is."""
        return any(guess.needs_zone and not guess.layout.clock.zone for guess in self._guesses)

    @property
    def is_newest_first(self) -> bool:
        """Whether all files had to be turned round."""
        return {guess.layout.is_newest_first for guess in self._guesses} == {True}

    @property
    def files(self) -> list[Path]:
        """Every file that is read, also those in folders."""
        return [source.path for source in self._sources]

    def column_of(self, field: str) -> str:
        """The name that a field has in the first file that has it."""
        found = (guess.layout.columns.get(field) for guess in self._guesses)
        return next(filter(None, found), field)

    @property
    def made_by(self) -> Provenance | None:
        """The release and the settings that made the files, if all of them record the same."""
        records = [table.made_by for table in self.tables]
        return records[0] if records and all(each == records[0] for each in records) else None

    @property
    def share_read(self) -> float:
        """How far the reading has come, from 0 to 1."""
        size = sum(source.size for source in self._sources)
        return sum(source.position for source in self._sources) / max(size, 1)

    def describe(self) -> list[str]:
        """How the files are read, with one line for all that are read alike, and what is not."""
        alike: dict[str, list[str]] = {}
        for guess in self._guesses:
            alike.setdefault(guess.description, []).append(guess.table.name)
        return [
            f"Reading {first}{f' and {len(others)} more' if others else ''}: {description}"
            for description, (first, *others) in alike.items()
        ] + [str(each) for each in self.unread]

    def _open(self, given: str | Path | Table, cleanup: contextlib.ExitStack) -> Iterator[Table]:
        if isinstance(given, Table):
            yield given
            return
        for found in find_sources(given, cleanup):
            if isinstance(found, Unread):
                self.unread.append(found)
            else:
                self._sources.append(found)
                yield open_table(found, self._options, given_names(self.settings.input).values())

    def _guess(self, table: Table) -> Guess:
        layout, options = self.settings.input, self._options
        if not (options.instrument and options.is_instrument_for_all):
            return guess_layout(table, layout, options)
        if holds_verdicts(next(table.batches()).columns):
            return guess_layout(table, layout, dataclasses.replace(options, instrument=None))
        if layout.instrument != "":
            table = refusing_others(table, options.instrument)
        return guess_layout(table, msgspec.structs.replace(layout, instrument=""), options)

    def _named(self, parts: list[Part]) -> list[Part]:
        earlier, given = self._options.earlier, self._options.instrument
        if not given:
            parts = with_instruments(parts)
        named = with_known_instruments(parts, EarlierRun([given]) if given else earlier)
        nameless = [
            part.name
            for part in named
            if part.is_unnamed or (given and "instrument" not in part.guess.layout.columns)
        ]
        self.for_next_run = EarlierRun(
            nameless_file=nameless[-1] if nameless else earlier.nameless_file,
            price_unit=self._options.price_unit,
        )
        return named

    def _batches(self) -> Iterator[pl.DataFrame]:
        self.unreadable_rows = 0
        for source in self._sources:
            source.position = 0
        for group in self._groups:
            watch = OverlapWatch(group)
            if len(group) == 1:
                yield from self._ticks(group[0], watch)
            else:
                streams = [self._stream(part, watch) for part in group]
                yield from (batch.drop(KEY) for batch in merged(streams))

    def _stream(self, part: Part, watch: OverlapWatch) -> Stream:
        if part.is_by_instrument:
            return Stream(part.earliest, lambda: sorted_by_time(self._ticks(part, watch)))
        return Stream(part.start, lambda: keyed(self._ticks(part, watch)))

    def _ticks(self, part: Part, watch: OverlapWatch) -> Iterator[pl.DataFrame]:
        guess, constants = part.guess, self._constants[part.guess]
        if self._numbers_rows:
            guess = dataclasses.replace(guess, table=with_row_numbers(guess.table, _ROW))
        for ticks in guess.ticks():
            watch.look(part, ticks)
            if faults := ticks[UNREADABLE].count():
                if not self.unreadable_rows:
                    first = ticks[UNREADABLE].drop_nulls()[0]
                    self.first_unreadable = f"{part.guess.table.name}, {first}"
                self.unreadable_rows += faults
            if self._numbers_rows:
                ticks = ticks.rename(self._renamed | {_ROW: INPUT_ROW}, strict=False)
            if constants:
                ticks = ticks.with_columns(
                    **{name: pl.lit(each) for name, each in constants.items()}
                )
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
