"""Tick files, merged by time, as one stream of frames with the default column names."""

import contextlib
import dataclasses
from collections import Counter
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Self

import msgspec
import polars as pl

from pipeline.errors import InputError
from pipeline.files.choice import chosen_rows, refusing_others
from pipeline.files.description import describe
from pipeline.files.formats.detect import open_table
from pipeline.files.formats.sources import ByteSource, find_sources
from pipeline.files.formats.unread import Unread
from pipeline.files.merge import KEY, Stream, keyed, merged, sorted_on_disk
from pipeline.files.options import EarlierRun, ReadOptions
from pipeline.files.order import Order, backwards, sorted_by
from pipeline.files.prefetch import prefetch
from pipeline.files.result_columns import (
    INPUT_FILE,
    INPUT_ID,
    INPUT_ROW,
    SOURCE_COLUMNS,
    holds_verdicts,
)
from pipeline.files.several.lobster import with_order_books
from pipeline.files.several.nameless import with_instruments, with_known_instruments
from pipeline.files.several.overlap import OverlapWatch
from pipeline.files.several.part import Part
from pipeline.files.several.series import arrange
from pipeline.files.survey import Survey, survey_table
from pipeline.layout.columns import FIELDS, given_names
from pipeline.layout.layout import UNREADABLE
from pipeline.layout.names import named as column_named
from pipeline.layout.table import Table, conform, free_name, merge_schemas, with_row_numbers
from pipeline.layout.tape import find_notices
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
        self._options = options or ReadOptions()
        self.settings = self._options.applied_to(settings or Settings())
        inputs = [paths] if isinstance(paths, str | Path) else list(paths)
        self.paths = [each for each in inputs if not isinstance(each, Table)]
        self.unread: list[Unread] = []
        self._sources: list[ByteSource] = []
        with contextlib.ExitStack() as cleanup:
            tables = [table for each in inputs for table in self._open(each, cleanup)]
            parts = [
                Part.of(self._survey(table), self.settings) for table in with_order_books(tables)
            ]
            self._groups = arrange(self._named(parts), Families(self.settings).group)
            self._cleanup = cleanup.pop_all()
        self._parts = [part for group in self._groups for part in group]
        self.tables = [part.source.table for part in self._parts]
        self.schema = tick_schema(part.survey.sample.schema for part in self._parts)
        self.unreadable_rows = 0
        self.first_unreadable = ""
        self._constants: dict[Part, dict[str, str | int]] = {part: {} for part in self._parts}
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
        for table, constants in zip(self.tables, self._constants.values(), strict=True):
            constants[INPUT_FILE] = name_in_results(table)
            if with_ids and table.digest:
                constants[INPUT_ID] = table.digest()
        own = {self._renamed.get(name, name): dtype for name, dtype in self.schema.items()}
        added = {INPUT_FILE: pl.String(), INPUT_ROW: pl.Int64()}
        if with_ids:
            added[INPUT_ID] = pl.String()
        self.schema = tick_schema([pl.Schema(own), pl.Schema(added)])

    def in_input_order(self, results: Iterable[pl.DataFrame]) -> Iterable[pl.DataFrame]:
        """Results of the ticks in the `order` of the files. Unsorted ones need `add_sources`."""
        if self.order == "newest-first":
            return backwards(results)
        if self.order == "unsorted":  # rows that waited in a state come first
            is_own = pl.col(INPUT_FILE) == name_in_results(self.tables[0])
            return sorted_by(results, pl.when(is_own).then(INPUT_ROW))
        return results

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
        clocks = (part.source.clock for part in self._parts if part.survey.has_local_times)
        return any(clock.zone is None and clock.zone_column is None for clock in clocks)

    @property
    def calendar(self) -> str:
        """That of the files' vendors, if they all have the same; else it is empty."""
        calendars = {part.source.layout.vendor.calendar for part in self._parts}
        return calendars.pop() if len(calendars) == 1 else ""

    @property
    def order(self) -> Order:
        """The order that all the files have, or "oldest-first" if results cannot keep it."""
        orders = {part.source.order for part in self._parts}
        if orders == {"newest-first"} or len(self._parts) == 1:
            return orders.pop()
        return "oldest-first"

    @property
    def files(self) -> list[Path]:
        """Every file that is read, also those in folders."""
        return [source.path for source in self._sources]

    def count_rows(self) -> Counter[str]:
        """How many rows each instrument has, which takes a look at all of them."""
        counts: Counter[str] = Counter()
        for part in self._parts:
            for batch in part.source.table.batches():
                counts.update(dict(part.source.instruments(batch).value_counts().rows()))
        return counts

    def shows_no_notice(self) -> bool:
        """Whether the flags rule out any cancel or correction, which takes a look at all rows."""
        layout, rules = self.settings.input, self.settings.rules
        batches = (batch for table in self.tables for batch in table.batches())
        found = (find_notices(batch, layout, rules, self.schema) for batch in batches)
        return all(is_notice is not None and not is_notice.any() for is_notice in found)

    def has_column(self, field: str) -> bool:
        """Whether every file has a column for a field."""
        return all(field in part.source.layout.columns for part in self._parts)

    def column_of(self, field: str) -> str:
        """The name that a field has in the first file that has it."""
        found = (part.source.layout.columns.get(field) for part in self._parts)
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
        for part in self._parts:
            description = describe(part.survey, self.settings.input)
            alike.setdefault(description, []).append(part.source.table.name)
        lines = []
        for description, (first, *others) in alike.items():
            more = f" and {len(others)} more" if others else ""
            lines.append(f"Reading {first}{more}: {description}")
        return lines + [str(each) for each in self.unread]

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

    def _survey(self, table: Table) -> Survey:
        layout, options = self.settings.input, self._options
        if options.value_name:
            table = _with_price_from(table, options.value_name)
        if not (options.instrument and options.is_instrument_for_all):
            return survey_table(table, layout, options)
        if holds_verdicts(next(table.batches()).columns):
            return survey_table(table, layout, dataclasses.replace(options, instrument=None))
        if layout.instrument != "":
            table = refusing_others(table, options.instrument)
        return survey_table(table, msgspec.structs.replace(layout, instrument=""), options)

    def _named(self, parts: list[Part]) -> list[Part]:
        earlier, given = self._options.earlier, self._options.instrument
        if not given:
            parts = with_instruments(parts)
        named = with_known_instruments(parts, EarlierRun([given]) if given else earlier)
        nameless = [
            part.name
            for part in named
            if part.is_unnamed or (given and "instrument" not in part.source.layout.columns)
        ]
        self.for_next_run = EarlierRun((), nameless[-1] if nameless else earlier.nameless_file)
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
        def by_instrument() -> Iterator[pl.DataFrame]:
            return sorted_on_disk(keyed(self._ticks(part, watch), by_instrument=True))

        if part.is_by_instrument:
            return Stream(part.earliest, by_instrument)
        return Stream(part.start, lambda: keyed(self._ticks(part, watch)))

    def _ticks(self, part: Part, watch: OverlapWatch) -> Iterator[pl.DataFrame]:
        source, constants = part.source, self._constants[part]
        if self._numbers_rows:
            source = dataclasses.replace(source, table=with_row_numbers(source.table, _ROW))
        for ticks in source.ticks():
            watch.look(part, ticks)
            faults = ticks[UNREADABLE].drop_nulls()
            if len(faults) and not self.unreadable_rows:
                self.first_unreadable = f"{source.table.name}, {faults[0]}"
            self.unreadable_rows += len(faults)
            if self._numbers_rows:
                ticks = ticks.rename(self._renamed | {_ROW: INPUT_ROW}, strict=False)
            if constants:
                ticks = ticks.with_columns(
                    **{name: pl.lit(each) for name, each in constants.items()}
                )
            if ticks.height:
                yield conform(ticks, self.schema)


def _with_price_from(table: Table, wanted: str) -> Table:
    """The table with a copy of one column as its price, and that column under the wanted name."""
    found = column_named(next(table.batches()).columns, wanted)
    if found is None:
        raise InputError(f"{table.name} has no column {wanted!r}")
    return table.changed(lambda batch: batch.rename({found: wanted}).with_columns(price=wanted))


def name_in_results(table: Table) -> str:
    """What the column INPUT_FILE says of a table's rows."""
    return table.name.encode(errors="replace").decode()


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
