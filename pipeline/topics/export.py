"""`olsen export`: a result topic as a folder of Parquet files, with each row once.

New files are first written under hidden names. Then one atomic write of the progress file records
them together with the offsets that follow them, and only then do they get their real names. After
a crash, the next run renames the drafts that were recorded, and deletes any others.
"""

import contextlib
from collections.abc import Iterator
from pathlib import Path

import msgspec
import polars as pl

from pipeline.errors import InputError
from pipeline.files.output.folder import EXPORT_PROGRESS, NO_DATE
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.selection import Selection, times_of
from pipeline.layout.table import Change, conform, free_name, merge_schemas
from pipeline.settings.input import InputSettings
from pipeline.storage import pack, unpack
from pipeline.storage.atomic import locked, publish, replacing
from pipeline.ticks.times import Times, as_datetimes, parse_times
from pipeline.topics.tables import Amendments, ResultReader

_KIND = "olsen-export"
_BAR_KEY = ["instrument", "time"]


class _Progress(msgspec.Struct):
    topic: str
    topic_id: str
    selection: Selection
    offsets: dict[int, int] = {}
    parts: int = 0
    drafts: list[str] = []
    """The latest files, which may still have their hidden names."""

    amendments: int = 0
    """How many of them the files reflect."""

    is_uniform: bool = True
    """False while earlier files may lack columns that later ones have."""


class Export:
    """One folder's export. Use `open_export`."""

    def __init__(
        self,
        cluster: Cluster,
        topic: str,
        folder: Path,
        selection: Selection,
        layout: InputSettings,
    ) -> None:
        self._cluster, self._folder, self._layout = cluster, folder, layout
        self.reader = ResultReader(cluster, topic, selection)
        self.warnings: list[str] = []
        self._progress = self._resume(_Progress(topic, cluster.topic(topic).id, selection))
        self._publish()
        for draft in folder.glob("date=*/.*part*"):
            draft.unlink()

    def catch_up(self) -> int:
        """Export all that the topic holds now. Returns the number of new rows."""
        progress, rows, amendments = self._progress, 0, self.reader.amendments()
        every = Amendments(amendments or [], self._layout)
        self._note_expired()
        if amendments and len(amendments) != progress.amendments:
            times = parse_times([each.time for each in amendments[progress.amendments :]])
            self._rewrite(times, every.applied_to)
            progress.amendments = len(amendments)
        for table, offsets in self.reader.tables(progress.offsets):
            if "revision" in table.columns and progress.topic.endswith(".bars"):
                table = self._last_revisions(table)
            if len(table):
                self._write_drafts(table if amendments is None else every.applied_to(table))
            progress.offsets, rows = offsets, rows + len(table)
            self._save()
            self._publish()
        return rows

    def _resume(self, new: _Progress) -> _Progress:
        path = self._folder / EXPORT_PROGRESS
        if not path.exists():
            if any(self._folder.glob("date=*/*.parquet")):
                raise InputError(
                    f"{self._folder} has files but no {EXPORT_PROGRESS}; give a new folder"
                )
            return new
        old = msgspec.convert(unpack(_KIND, path.read_bytes()), _Progress)
        is_same_selection = msgspec.json.encode(old.selection) == msgspec.json.encode(new.selection)
        if old.topic != new.topic or not is_same_selection:
            raise InputError(
                f"{self._folder} holds an export of {old.topic} with another choice of topic, "
                "instruments or times; repeat that command, or give a new folder"
            )
        if old.topic_id != new.topic_id:
            raise InputError(f"{new.topic} has been deleted and created again; give a new folder")
        return old

    def _note_expired(self) -> None:
        topic, offsets = self._progress.topic, self._progress.offsets
        if not offsets:
            return
        for p, first in self._cluster.offsets(topic, offsets, "earliest").items():
            if first > offsets[p]:
                self.warnings.append(
                    f"{topic}[{p}] lost offsets {offsets[p]} to {first - 1} unread"
                )
                offsets[p] = first

    def _write_drafts(self, table: pl.DataFrame) -> None:
        progress = self._progress
        if "date" in table.columns:  # the folders' names make a column of that name
            table = table.rename({"date": free_name("date", table.columns)})
        before = self._schema()
        schema = merge_schemas([before or {}, table.schema])
        progress.is_uniform &= before is None or list(before.items()) == list(schema.items())
        progress.parts += 1
        dates = _dates(times_of(table))
        for (date,), rows in conform(table, schema).group_by(dates.alias("\0")):
            name = f"date={date}/part-{progress.parts:08}.parquet"
            draft = _draft_of(self._folder / name)
            draft.parent.mkdir(exist_ok=True)
            _replace(draft, rows.drop("\0", strict=False))
            progress.drafts.append(name)

    def _publish(self) -> None:
        """Finish what the progress file says. Doing so twice does no harm."""
        progress = self._progress
        paths = [self._folder / name for name in progress.drafts]
        publish({path: _draft_of(path) for path in paths if _draft_of(path).exists()})
        schema = None if progress.is_uniform else self._schema()
        if schema:
            for path in self._files():
                if list(pl.read_parquet_schema(path).items()) != list(schema.items()):
                    _replace(path, conform(_read(path), schema))
        progress.drafts, progress.is_uniform = [], True

    def _rewrite(self, times: Times, change: Change) -> None:
        """Apply a change to the files of these times' dates."""
        for date in set(_dates(times)):
            for path in self._folder.glob(f"date={date}/part-*.parquet"):
                before = _read(path)
                after = change(before)
                if not after.equals(before):
                    _replace(path, after)

    def _last_revisions(self, bars: pl.DataFrame) -> pl.DataFrame:
        """The last of each bar's revisions, whose earlier ones are taken out of the files.

        That comes before the progress is saved, so the next run makes good one that is cut short.
        """
        bars = bars.unique(_BAR_KEY, keep="last", maintain_order=True)
        revised = bars.filter(pl.col("revision") > 0)
        self._rewrite(
            times_of(revised),
            lambda old: old.join(revised, _BAR_KEY, "anti", maintain_order="left"),
        )
        return bars

    def _files(self) -> list[Path]:
        return sorted(self._folder.glob("date=*/part-*.parquet"), key=lambda path: path.name)

    def _schema(self) -> pl.Schema | None:
        """The schema of the latest file, which has every column so far."""
        files = self._files()
        return pl.Schema(pl.read_parquet_schema(files[-1])) if files else None

    def _save(self) -> None:
        with replacing(self._folder / EXPORT_PROGRESS) as file:
            file.write(pack(_KIND, self._progress))


@contextlib.contextmanager
def open_export(
    cluster: Cluster, topic: str, folder: Path, selection: Selection, layout: InputSettings
) -> Iterator[Export]:
    """Begin an export or carry one on. Only one process at a time may."""
    cluster.topic(topic)
    folder.mkdir(parents=True, exist_ok=True)
    with contextlib.ExitStack() as stack:
        try:
            stack.enter_context(locked(folder, wait=False))
        except BlockingIOError:
            raise InputError(f"another export is writing to {folder}") from None
        yield Export(cluster, topic, folder, selection, layout)


def _dates(times: Times) -> pl.Series:
    return as_datetimes(times).dt.to_string("%Y-%m-%d").fill_null(NO_DATE)


def _draft_of(path: Path) -> Path:
    return path.with_name(f".{path.stem}.draft")


def _read(path: Path) -> pl.DataFrame:
    return pl.read_parquet(path, hive_partitioning=False, glob=False)


def _replace(path: Path, table: pl.DataFrame) -> None:
    with replacing(path) as file:
        table.write_parquet(file)
