"""One run of `olsen clean` or `pipeline.clean`, from a reader's ticks to verdicts and a state."""

import itertools
from collections.abc import Iterator
from dataclasses import dataclass

import polars as pl

from pipeline.cleaning.backlog import EndedInstruments
from pipeline.cleaning.build_up import first_pass, seeds_from
from pipeline.cleaning.cleaner import Cleaner, Mode
from pipeline.cleaning.saved_verdicts import SAVED, Progress, raw_ticks
from pipeline.cleaning.splits import Splits
from pipeline.cleaning.state_chain import StateChain
from pipeline.cleaning.summary import Summary
from pipeline.errors import InputError
from pipeline.files import TickReader
from pipeline.files.result_columns import SOURCE_COLUMNS
from pipeline.session.rules import require_rule_columns
from pipeline.session.session import FilterSession, Process, Seeds


@dataclass(frozen=True)
class RunOptions:
    """How ticks are judged, by the names of the flags."""

    mode: Mode = "historical"
    start: object = None
    two_pass: bool = False
    seed_from: str | None = None
    like: str | None = None
    weak: bool = False
    splits: object = None  # a path or a frame


class Run:
    """Read `results` to their end and store them, and only then `save_state`.

    So a run that is cut short can simply be repeated.
    """

    def __init__(
        self,
        reader: TickReader,
        options: RunOptions,
        chain: StateChain,
        *,
        for_folder: bool = False,
        progress: Progress = iter,
        process: Process = FilterSession.process,
    ) -> None:
        _check(options, chain)
        require_rule_columns(reader.settings, reader.schema)
        self.reader, self._options, self.chain, self._progress = reader, options, chain, progress
        if for_folder or reader.has_several_inputs:
            reader.add_sources(with_ids=for_folder)
        self._hidden = [name for name in SOURCE_COLUMNS if name not in reader.schema]
        # Waiting rows may come out beside other inputs', and sorted ones go back to their places.
        needs_sources = chain.state_out or reader.order == "unsorted"
        if needs_sources and not (for_folder or reader.has_several_inputs):
            reader.add_sources()
            self._hidden = list(SOURCE_COLUMNS)

        seeds: Seeds | None = None
        if options.seed_from:
            seeds = seeds_from(options.seed_from, options.like)
        elif options.two_pass:
            seeds = first_pass(self._ticks(), reader.settings)
        self.summary = Summary(reader.settings, reader.column_of, assumes_utc=reader.assumes_utc)
        judge = process
        if options.splits is not None:
            splits = Splits(options.splits, reader.settings.input.time_zone)
            judge, self.summary.more_hints = splits.announcing(process), splits.hints
        self.cleaner = Cleaner(
            reader.settings, options.mode, start=options.start, seeds=seeds, process=judge
        )
        if options.mode == "historical" and self.cleaner.notices.may_revise(reader.schema):
            self.cleaner.notices.ruled_out = reader.shows_no_notice()
        self._flushes = chain.state_out is None or options.weak
        if self._flushes and options.mode == "historical" and process is FilterSession.process:
            self.cleaner.ended = EndedInstruments(reader.count_rows)

    def results(self) -> Iterator[pl.DataFrame]:
        """The verdicts in the order of the input's rows, in at least one frame."""
        ticks = self.chain.begin(self.cleaner, self._ticks())
        verdicts = self.cleaner.run(ticks, self.reader.schema, flush=self._flushes)
        batches = self.summary.watch(verdicts)
        empty = next(batches)
        for batch in itertools.chain([empty], self.reader.in_input_order(batches)):
            yield batch.drop(self._hidden, strict=False)
        self.chain.check(self.cleaner)

    def save_state(self) -> None:
        self.chain.save(self.cleaner, self._options.weak, self.reader.for_next_run)

    def _ticks(self) -> Iterator[pl.DataFrame]:
        for batch in raw_ticks(self.reader, self._progress(self.reader)):
            yield batch.drop(SAVED, strict=False)


def _check(options: RunOptions, chain: StateChain) -> None:
    if options.two_pass and options.mode == "realtime":
        raise InputError("--two-pass uses hindsight, so it needs --mode historical")
    if options.two_pass and options.seed_from:
        raise InputError("--two-pass and --seed-from both give the first statistics; choose one")
    if options.like and not options.seed_from:
        raise InputError("--like names an instrument in the state file of --seed-from; add that")
    if options.weak and not chain.state_out:
        raise InputError("--weak says what kind of state to write; add --state-out FILE")
