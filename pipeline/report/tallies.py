"""The report's counts, in memory that does not grow with the ticks."""

from collections.abc import Iterable, Iterator

import polars as pl

from pipeline.files.result_columns import RUN_ID

MAX_INTERVALS = 300
LONGEST_RUNS = 10

_MINUTE, _HOUR, _DAY = 60_000, 3_600_000, 86_400_000
_WIDTHS = (1000, 5000, 15_000, _MINUTE, 5 * _MINUTE, 15 * _MINUTE, _HOUR, 6 * _HOUR, _DAY)
"""In ms. Each divides the next, so intervals can be merged; beyond a day they grow sevenfold."""

TOTALS = (pl.col("count").sum(), pl.col("first").min(), pl.col("last").max())


class Tallies:
    """By instrument: counts by interval of time and by origin, and the longest rejected runs.

    A batch has numbers for `instrument`, `origin` and `reason` (0 if accepted), a plausible time
    `at` in ms, each tick's `index` within its instrument, and `run`: how many were accepted
    before it.
    """

    def __init__(self) -> None:
        self.by_time = Histogram(MAX_INTERVALS, "instrument", "reason")
        self.by_origin = pl.DataFrame()
        self._runs = pl.DataFrame()

    def add(self, batch: pl.DataFrame) -> None:
        """Count more ticks."""
        batch = batch.with_columns(count=pl.lit(1, pl.Int64), first="index", last="index")
        self.by_origin = _merge(self.by_origin, batch, "instrument", "origin", "reason")
        self.by_time.add(batch)
        self._add_runs(batch.filter(pl.col("reason") > 0))

    def longest_runs(self) -> pl.DataFrame:
        """Each instrument's longest runs, with the ticks of each reason in them."""
        return self._runs.filter(self._rank() <= LONGEST_RUNS).drop("length")

    def _add_runs(self, rejected: pl.DataFrame) -> None:
        keys, totals = ("instrument", "run", "reason"), (*TOTALS, pl.col("at").min())
        runs = rejected.group_by(keys).agg(totals)
        runs = pl.concat([self._runs, runs], how="diagonal").group_by(keys).agg(totals)
        is_open = pl.col("run") == pl.col("run").max().over("instrument")
        self._runs = runs.with_columns(length=pl.col("count").sum().over("instrument", "run"))
        self._runs = self._runs.filter(is_open | (self._rank() <= LONGEST_RUNS))

    @staticmethod
    def _rank() -> pl.Expr:
        return pl.struct(-pl.col("length"), "run").rank("dense").over("instrument")


class Histogram:
    """TOTALS by interval of the time `at` and by `keys`. The intervals widen to stay few."""

    def __init__(self, max_intervals: int, *keys: str) -> None:
        self.interval, self.rows = _WIDTHS[0], pl.DataFrame()
        self._max_intervals, self._keys = max_intervals, keys

    def add(self, batch: pl.DataFrame) -> None:
        """Count rows that have `count`, `first` and `last`. Those without a time are left out."""
        batch = batch.drop_nulls("at")
        times = pl.concat([batch["at"], self.rows.get_column("at", default=batch["at"][:0])])
        times = (times // self.interval).unique() * self.interval
        while len(times) > self._max_intervals:
            wider = (width for width in _WIDTHS if width > self.interval)
            self.interval = next(wider, self.interval * 7)
            times = (times // self.interval).unique() * self.interval
        self.rows = _merge(self._floor(self.rows), self._floor(batch), "at", *self._keys)

    def _floor(self, frame: pl.DataFrame) -> pl.DataFrame:
        start = pl.col("at") // self.interval * self.interval
        return frame.with_columns(start) if frame.width else frame


def _merge(totals: pl.DataFrame, batch: pl.DataFrame, *keys: str) -> pl.DataFrame:
    both = pl.concat([totals, batch.group_by(keys).agg(TOTALS)], how="diagonal")
    return both.group_by(keys).agg(TOTALS)


class LeftOut:
    """Notices by the gaps in `seq` that results lack their rejected ticks."""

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
