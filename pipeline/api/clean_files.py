"""`olsen clean`: tick files in, one file of verdicts out."""

import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from pipeline.api.build_up import Seeds, first_pass, seeds_from
from pipeline.api.cleaner import Cleaner, Mode, Process
from pipeline.api.summary import Summary, counted
from pipeline.errors import InputError
from pipeline.files import TickReader, write_table
from pipeline.files.layout import UNREADABLE
from pipeline.files.spool import backwards
from pipeline.files.target import refuse_overwriting
from pipeline.olsen import FilterBank
from pipeline.olsen.statefile import write_state

Progress = Callable[[TickReader], Iterator[pl.DataFrame]]


@dataclass(frozen=True)
class Job:
    """The choices of one run, named as their flags."""

    output: str | None = None
    mode: Mode = "historical"
    only_accepted: bool = False
    start: str | None = None
    two_pass: bool = False
    seed_from: str | None = None
    like: str | None = None
    state_in: str | None = None
    state_out: str | None = None
    weak: bool = False
    config: str | None = None


def clean_files(
    reader: TickReader,
    job: Job,
    progress: Progress = iter,
    process: Process = FilterBank.process,
) -> list[str]:
    """Write the verdicts, then the state, so that a run cut short can simply be repeated.

    Returns the lines of a summary.
    """
    _check(job, reader)
    settings = reader.settings
    seeds: Seeds | None = seeds_from(job.seed_from, job.like) if job.seed_from else None
    if job.two_pass:
        seeds = first_pass(progress(reader), settings)
    cleaner = Cleaner(settings, job.mode, start=job.start, seeds=seeds, process=process)
    if job.state_in:
        cleaner.load(job.state_in)

    summary, flush = Summary(), job.state_out is None or job.weak
    results: Iterable[pl.DataFrame] = cleaner.run(progress(reader), reader.schema, flush=flush)
    results = summary.watch(results)
    if job.only_accepted:
        results = (batch.filter("accepted") for batch in results)
    if reader.is_newest_first:
        results = backwards(results)
    write_table(results, job.output)
    if job.state_out:
        write_state(job.state_out, cleaner.state(weak=job.weak))
    return [*summary.lines(), *_remarks(job, reader, cleaner)]


def _check(job: Job, reader: TickReader) -> None:
    """Refuse now what would otherwise fail, or do harm, after all the work."""
    if job.two_pass and job.mode == "realtime":
        raise InputError("--two-pass uses hindsight, so it needs --mode historical")
    if job.two_pass and job.seed_from:
        raise InputError("--two-pass and --seed-from both give the first statistics; choose one")
    if job.like and not job.seed_from:
        raise InputError("--like names an instrument in the state file of --seed-from; add that")
    if job.weak and not job.state_out:
        raise InputError("--weak says what kind of state to write; add --state-out FILE")
    if not reader.paths and not job.state_in:
        raise InputError("name the files to clean, or - for standard input")
    inputs = [*reader.paths, job.config, job.seed_from]
    refuse_overwriting(job.output, [*inputs, job.state_in, job.state_out])
    refuse_overwriting(job.state_out, inputs)
    if job.state_out:
        state = Path(job.state_out)
        if (state.exists() and not state.is_file()) or not os.access(state.parent, os.W_OK):
            raise InputError(f"{state}: cannot write the state; name a file in a writable folder")


def _remarks(job: Job, reader: TickReader, cleaner: Cleaner) -> Iterator[str]:
    if reader.unreadable_rows:
        yield (
            f"  {counted(reader.unreadable_rows, 'row')} with unreadable text, which the column "
            f"`{UNREADABLE}` keeps. The first: {reader.first_unreadable[:300]!r}"
        )
    if cleaner.build_up_ticks:
        yield f"  {counted(cleaner.build_up_ticks, 'earlier tick')} built the filter up"
    if cleaner.skipped_ticks:
        yield f"  {counted(cleaner.skipped_ticks, 'tick')} skipped, as seen by a loaded checkpoint"
    if (waiting := cleaner.backlog.waiting()) is not None:
        yield (
            f"  {counted(waiting.height, 'row')} without a final verdict kept in {job.state_out}, "
            "to come out first in the next run with --state-in"
        )
    if job.mode == "historical":
        yield "These verdicts use hindsight. For a backtest, use --mode realtime."
