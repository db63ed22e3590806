"""Noticing that results lack their rejected ticks, as those of `--only-accepted` do."""

from collections.abc import Iterable, Iterator

import polars as pl

from pipeline.files.result_columns import RUN_ID


class LeftOut:
    """Counts the gaps in `seq` of the verdicts that pass `watch`."""

    def __init__(self, is_recorded: bool) -> None:
        """`is_recorded` is for files which say themselves that they have only accepted ticks."""
        self._is_recorded = is_recorded
        self._runs = pl.DataFrame()

    def watch(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for batch in batches:
            run = pl.col(RUN_ID) if RUN_ID in batch.columns else pl.lit("").alias(RUN_ID)
            rows = batch.select(
                "instrument",
                run,
                first="seq",
                last="seq",
                rows=pl.lit(1, pl.Int64),
                rejected=(~pl.col("accepted")).cast(pl.Int64),
            )
            self._runs = (
                pl.concat([self._runs, rows], how="diagonal")
                .group_by("instrument", RUN_ID)
                .agg(pl.min("first"), pl.max("last"), pl.sum("rows", "rejected"))
            )
            yield batch

    @property
    def ticks(self) -> int:
        """How many ticks at least are missing from runs that show no rejection."""
        gaps = (pl.col("last") - pl.col("first") + 1 - pl.col("rows")).clip(0)
        has_no_rejection = pl.col("rejected").sum().over(RUN_ID) == 0
        return self._runs.filter(has_no_rejection).select(gaps.sum()).item()

    @property
    def hides_all_rejections(self) -> bool:
        return (self._is_recorded or self.ticks > 0) and not self._runs["rejected"].sum()
