"""One Parquet file of results for one date: a file of a folder, or a run's draft of one."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import polars as pl

from pipeline.errors import InputError
from pipeline.files.output.parquet import ROW_GROUP
from pipeline.files.result_columns import RUN_ID, run_of_file
from pipeline.storage.provenance import PARQUET_KEY, Provenance


@dataclass(frozen=True)
class DatedFile:
    path: Path
    date: str

    @functools.cached_property
    def schema(self) -> pl.Schema:
        try:
            return self._stored().collect_schema()
        except pl.exceptions.PolarsError as error:
            raise InputError(f"{self.path}: cannot read it as Parquet: {error}") from None

    @functools.cached_property
    def height(self) -> int:
        return self._stored().select(pl.len()).collect().item()

    @property
    def made_by(self) -> Provenance | None:
        import pyarrow.parquet as pq  # slow to load

        metadata = pq.read_metadata(self.path).metadata or {}
        return Provenance.decode(metadata.get(PARQUET_KEY.encode()))

    def scan(self) -> pl.LazyFrame:
        """Its rows. In the files of release 0.2, only the file's name tells the run."""
        if RUN_ID in self.schema:
            return self._stored()
        return self._stored().with_columns(pl.lit(run_of_file(str(self.path))).alias(RUN_ID))

    def rows(self, is_wanted: pl.Series) -> Iterator[pl.DataFrame]:
        """The wanted rows, a batch at a time."""
        for start in range(0, self.height, ROW_GROUP):
            wanted = is_wanted.slice(start, ROW_GROUP)
            if wanted.any():
                yield self.scan().slice(start, ROW_GROUP).collect().filter(wanted)

    def every_row(self) -> pl.Series:
        return pl.repeat(True, self.height, eager=True)

    def _stored(self) -> pl.LazyFrame:
        return pl.scan_parquet(self.path, hive_partitioning=False, glob=False)
