"""`olsen clean`: a run's verdicts in a file or a folder, and what there is to say about it."""

from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl

from pipeline.cleaning.run import Run
from pipeline.cleaning.summary import counted
from pipeline.errors import InputError
from pipeline.files import TickReader, write_table
from pipeline.files.output.folder import write_folder
from pipeline.files.output.target import is_folder
from pipeline.frames.pandas_frames import without_places
from pipeline.layout.layout import UNREADABLE
from pipeline.storage.provenance import Provenance


def write_results(run: Run, output: str | None, only_accepted: bool) -> list[str]:
    """Write the verdicts, and then the state. Returns the lines of a summary."""
    reader, replaced = run.reader, 0
    results: Iterable[pl.DataFrame] = map(without_places, run.results())
    if is_folder(output):
        folder = Path(str(output))
        _refuse_own_input(folder, reader)
        made_by = Provenance(reader.settings, only_accepted=only_accepted)
        replaced = write_folder(results, folder, made_by, reader.input_ids)
    else:
        if only_accepted:
            results = (batch.filter("accepted") for batch in results)
        write_table(
            results, output, reader.paths, settings=reader.settings, only_accepted=only_accepted
        )
    run.save_state()
    return [*run.summary.lines(), *_remarks(run, replaced)]


def _refuse_own_input(folder: Path, reader: TickReader) -> None:
    real = folder.resolve()
    for path in map(Path, reader.paths):
        if path.is_dir() and real.is_relative_to(path.resolve()):
            raise InputError(f"{folder}: it lies in the input {path}; choose another folder")
    for path in reader.files:
        if path.parent.name.startswith("date=") and path.parent.parent.resolve() == real:
            raise InputError(f"{folder}: this could overwrite {path}; choose another folder")


def _remarks(run: Run, replaced: int) -> Iterator[str]:
    reader, chain, cleaner = run.reader, run.chain, run.cleaner
    if chain.is_repeat:
        yield f"  This repeats the run that wrote {chain.state_in}, and started where that one did"
    if replaced:
        yield f"  {counted(replaced, 'row')} of the folder replaced, as this run has the same ticks"
    if reader.paths and reader.has_verdicts:
        yield (
            "  The input holds verdicts already. Its raw prices were judged again, and its own "
            "verdicts are kept in the columns that begin with input_"
        )
    if reader.unreadable_rows:
        yield (
            f"  {counted(reader.unreadable_rows, 'row')} with unreadable text, which the column "
            f"`{UNREADABLE}` keeps. The first: {reader.first_unreadable[:300]!r}"
        )
    if cleaner.build_up_ticks:
        yield f"  {counted(cleaner.build_up_ticks, 'earlier tick')} built the filter up"
    if cleaner.skipped_ticks:
        yield f"  {counted(cleaner.skipped_ticks, 'tick')} skipped, as seen by a loaded state"
    if cleaner.notices.count:
        count, unmatched = cleaner.notices.count, cleaner.notices.unmatched
        yield (
            f"  {counted(count, 'row')} flagged as a cancel or a correction, of which "
            f"{count - unmatched:,} named an earlier trade"
        )
    waiting = cleaner.backlog.waiting()
    if waiting is not None:
        yield (
            f"  {counted(waiting.height, 'row')} without a final verdict kept in "
            f"{chain.state_out}, to come out first in the next run with --state-in"
        )
    if cleaner.mode == "historical":
        yield "These verdicts use hindsight. For a backtest, use --mode realtime."
