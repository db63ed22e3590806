"""A folder of results: Parquet files by date, which together hold each tick once.

Other programs read such a folder as it stands, so it has to be right at every moment. A run
prepares all its files outside, and then renames them into place. A new row goes into the file that
has the row which it replaces, so each rename keeps every tick in the folder once.
"""

import contextlib
import glob
import hashlib
import itertools
import secrets
import shutil
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import polars as pl

from pipeline.errors import InputError
from pipeline.files.output.dated_file import DatedFile
from pipeline.files.output.parquet import ROW_GROUP, parquet_writer, write_parquet
from pipeline.files.output.replacement import Replacement
from pipeline.files.prefetch import prefetch
from pipeline.files.result_columns import INPUT_ID, RUN_ID, holds_verdicts
from pipeline.layout.table import coalesce, conform, free_name, merge_schemas
from pipeline.storage.atomic import locked, publish, sync
from pipeline.storage.provenance import Provenance

MAX_DATES = 40_000
NO_DATE = "__HIVE_DEFAULT_PARTITION__"  # which readers of partitioned folders take for null
EXPORT_PROGRESS = "_progress"

_MAX_OPEN_FILES = 64
_SCRATCH = ".olsen-"


class _Rows(NamedTuple):
    file: DatedFile
    is_wanted: pl.Series


def write_folder(
    batches: Iterable[pl.DataFrame],
    folder: Path,
    made_by: Provenance,
    input_ids: Sequence[str],
) -> int:
    """Add a run's verdicts as `date=2024-03-05/part-RUN-N.parquet`, by the date in UTC.

    Returns how many of the folder's rows they replaced. With `made_by.only_accepted`, a rejected
    tick still replaces its earlier row, and leaves none.
    """
    if (folder / EXPORT_PROGRESS).exists():
        raise InputError(f"{folder}: it belongs to `olsen export`; choose another folder")
    try:
        with _scratch_for(folder) as scratch:
            drafts, run = _write_drafts(prefetch(batches), scratch, made_by, input_ids)
            with locked(folder, wait=True):
                try:
                    change = _Change(folder, drafts, run, made_by.only_accepted)
                except InputError as error:
                    raise InputError(f"nothing was written to {folder}: {error}") from None
                change.apply(scratch, made_by)
            return change.replaced_rows
    except OSError as error:
        raise InputError(f"{folder}: cannot write there: {error.strerror or error}") from None


class _Change:
    """What each file of a folder will hold once a run is in it."""

    def __init__(
        self, folder: Path, drafts: list[DatedFile], run: str, only_accepted: bool
    ) -> None:
        self._folder, self._run = folder, run
        files = _files_in(folder)
        replacement = Replacement(files, drafts)
        replaced = replacement.replaced
        self.replaced_rows = sum(int(rows.sum()) for rows in replaced.values())
        kept = [file for file in files if file not in replaced or not replaced[file].all()]
        for file in kept if drafts else ():
            _refuse_other_kind(file, drafts[0])
        self._schema = merge_schemas(file.schema for file in [*kept, *drafts[:1]])

        self._contents: dict[Path, list[_Rows]] = {}
        for file in files:
            if file in replaced:
                self._contents[file.path] = [_Rows(file, ~replaced[file])]
            elif drafts and not self._has_the_schema(file):
                self._contents[file.path] = [_Rows(file, file.every_row())]
        self._drafts = set(drafts)
        self._rewritten_by_date = {file.date: file.path for file in replaced}
        for draft in drafts:
            self._place(draft, replacement.successors[draft], only_accepted)

    def apply(self, scratch: Path, made_by: Provenance) -> None:
        """Write every file, and only then rename them. Those that gain rows come first."""
        order = sorted(self._contents, key=lambda path: not self._has_new_rows(path))
        ready = {
            path: self._write(path, scratch / f"file{at}", made_by) for at, path in enumerate(order)
        }
        publish({path: written for path, written in ready.items() if written})
        for path, written in ready.items():
            if not written:
                _remove(path)
        sync(self._folder)

    def _place(
        self, draft: DatedFile, successors: dict[DatedFile, pl.Series], only_accepted: bool
    ) -> None:
        """Share out a draft's rows. Those that replace none join one that does, or a new file."""
        rest = draft.every_row()
        if only_accepted:
            rest = draft.scan().select("accepted").collect().to_series()
        shares: dict[Path, pl.Series] = {}
        for file, is_successor in successors.items():
            shares[file.path] = rest & is_successor
            rest = rest & ~is_successor
        path = self._rewritten_by_date.get(draft.date) or self._free_path(draft.date)
        shares[path] = shares[path] | rest if path in shares else rest
        for path, rows in shares.items():
            self._contents.setdefault(path, []).append(_Rows(draft, rows))

    def _free_path(self, date: str) -> Path:
        names = (
            f"date={date}/part-{self._run}-{number:05}.parquet" for number in itertools.count()
        )
        paths = (self._folder / name for name in names)
        return next(path for path in paths if path not in self._contents and not path.exists())

    def _has_new_rows(self, path: Path) -> bool:
        return any(rows.file in self._drafts for rows in self._contents[path])

    def _has_the_schema(self, file: DatedFile) -> bool:
        return list(file.schema.items()) == list(self._schema.items())

    def _write(self, path: Path, written: Path, made_by: Provenance) -> Path | None:
        """The file that is to become `path`, or None if that has no rows left."""
        contents = [rows for rows in self._contents[path] if rows.is_wanted.any()]
        if not contents:
            return None
        first, is_wanted = contents[0]
        is_whole_draft = len(contents) == 1 and first in self._drafts and is_wanted.all()
        if is_whole_draft and self._has_the_schema(first):
            written = first.path
        else:
            batches: Iterator[pl.DataFrame] = (
                conform(batch, self._schema) for file, rows in contents for batch in file.rows(rows)
            )
            if first not in self._drafts and len(contents) > 1:
                batches = iter([pl.concat(batches).sort("time", maintain_order=True)])
            write_parquet(batches, written, made_by if self._has_new_rows(path) else first.made_by)
        sync(written)
        return written


def _remove(path: Path) -> None:
    """Delete a file that has no rows left, and its date's folder if that is then empty."""
    path.unlink(missing_ok=True)
    if not path.parent.exists():
        return
    if any(path.parent.iterdir()):
        sync(path.parent)
    else:
        path.parent.rmdir()


def _files_in(folder: Path) -> list[DatedFile]:
    paths = sorted(folder.glob("date=*/*.parquet"))
    files = [DatedFile(path, path.parent.name.removeprefix("date=")) for path in paths]
    for file in files:
        if not holds_verdicts(file.schema):
            raise InputError(f"{file.path} holds no verdicts; choose another folder")
    return files


def _refuse_other_kind(file: DatedFile, draft: DatedFile) -> None:
    for column, with_it, without_it in (
        ("decided_at", "historical verdicts", "real-time verdicts"),
        ("raw_close", "bars", "quotes or trades"),
    ):
        theirs, ours = (with_it if column in each.schema else without_it for each in (file, draft))
        if theirs != ours:
            raise InputError(
                f"it has {theirs} on {file.date}, and this run has {ours}; "
                "give each kind a folder of its own"
            )


@contextlib.contextmanager
def _scratch_for(folder: Path) -> Iterator[Path]:
    """A folder for drafts, on the same disk. Those of runs that were killed are removed."""
    folder.mkdir(parents=True, exist_ok=True)
    real = folder.resolve()
    beside = f".{real.name[:50]}{_SCRATCH}"
    with contextlib.ExitStack() as stack:
        with locked(folder, wait=True):
            for left in [*real.glob(f"{_SCRATCH}*"), *real.parent.glob(f"{glob.escape(beside)}*")]:
                with contextlib.suppress(OSError), locked(left, wait=False):
                    shutil.rmtree(left)
            token = secrets.token_hex(4)
            scratch = real / f"{_SCRATCH}{token}"
            scratch.mkdir()
            stack.enter_context(locked(scratch, wait=False))
            # Polars reads hidden files too. It stays inside only where it cannot leave the disk.
            with contextlib.suppress(OSError):
                scratch = scratch.rename(real.parent / f"{beside}{token}")
        try:
            yield scratch
        finally:
            shutil.rmtree(scratch, ignore_errors=True)


def _write_drafts(
    batches: Iterator[pl.DataFrame], scratch: Path, made_by: Provenance, input_ids: Sequence[str]
) -> tuple[list[DatedFile], str]:
    """The drafts, and the run's id, which stands for its inputs and its first row."""
    drafts: list[DatedFile] = []
    writers: dict[str, Any] = {}  # the one last used comes last
    run = ""
    try:
        for group in coalesce((batch for batch in batches if batch.height), ROW_GROUP):
            if not run:
                first = group.head(1).select("time", "instrument", "seq", INPUT_ID).write_csv()
                run = hashlib.sha256(repr((sorted(input_ids), first)).encode()).hexdigest()[:12]
            group = group.rename({"date": free_name("date", group.columns)}, strict=False)
            group = group.with_columns(pl.lit(run).alias(RUN_ID))
            days = pl.col("time").dt.date().alias("date")
            for (day,), rows in group.group_by(days, maintain_order=True):
                date = str(day or NO_DATE)
                if date not in writers:
                    if len(drafts) >= MAX_DATES:
                        raise InputError(f"the times need over {MAX_DATES:,} files; write one file")
                    if len(writers) >= _MAX_OPEN_FILES:
                        writers.pop(next(iter(writers))).close()
                    drafts.append(DatedFile(scratch / f"draft{len(drafts)}", date))
                    writers[date] = parquet_writer(drafts[-1].path, group, made_by)
                writers[date] = writers.pop(date)
                writers[date].write_table(rows.select(group.columns).to_arrow())
    finally:
        for writer in writers.values():
            writer.close()
    return drafts, run
