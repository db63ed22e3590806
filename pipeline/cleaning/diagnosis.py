"""When a run's result looks wrong: the likely cause, and the flag or setting that mends it."""

import datetime
import shlex
from collections import Counter
from collections.abc import Callable, Collection, Iterator
from fnmatch import fnmatchcase

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.evidence.instruments import columns_that_tell_instruments
from pipeline.operators.sessions import is_exchange, sessions
from pipeline.settings import Settings
from pipeline.ticks.time_text import HOUR
from pipeline.ticks.verdict_fields import VERDICT_NAMES

_STAMP_ROWS = 100_000  # the first ones show how many rows share a stamp
_CROWDED = 50  # rows to a stamp
_MAX_KEPT = 10_000  # examples of each symptom


class Diagnosis:
    """Looks at frames of verdicts. Only symptoms that are there cost any time."""

    def __init__(
        self, settings: Settings, column_of: Callable[[str], str], assumes_utc: bool
    ) -> None:
        self._settings, self._column_of, self._assumes_utc = settings, column_of, assumes_utc
        self._quotes = self._stamped = self._stamps = 0
        self._latest: int | None = None
        self._tail = pl.DataFrame()
        self._head = pl.DataFrame()
        self._hour_steps: list[datetime.datetime] = []

    def add(self, batch: pl.DataFrame) -> None:
        if not batch.height:
            return
        if "raw_bid" in batch.columns:
            self._quotes += batch["raw_bid"].count()
        if self._stamped < _STAMP_ROWS:
            stamps = batch.select("instrument", "time").drop_nulls().head(_STAMP_ROWS)
            self._stamped += stamps.height
            self._stamps += stamps.n_unique()
        if self._head.is_empty():
            self._head = batch.head(_MAX_KEPT)
        reasons = batch["reason"].filter(~batch["accepted"])
        if (reasons == "time_reversal").any() and len(self._hour_steps) < _MAX_KEPT:
            self._add_hour_steps(batch)
        self._tail = batch.select("instrument", "time").tail(1000)
        accepted = batch["time"].filter(batch["accepted"]).to_physical()
        if len(accepted):
            self._latest = max(self._latest or 0, accepted[-1])

    def hints(
        self, ticks: int, reasons: Counter[str], instruments: Collection[str]
    ) -> Iterator[str]:
        if reasons["crossed"] > max(self._quotes / 2, 5) and self._quotes:
            bid, ask = (shlex.quote(self._column_of(side)) for side in ("bid", "ask"))
            yield (
                "Most quotes have the bid above the ask, so the sides are probably swapped. "
                f"Give --column bid={ask} --column ask={bid}."
            )
        if self._stamped > max(_CROWDED * self._stamps, 100):
            yield (
                f"{self._stamped:,} rows share only {self._stamps:,} time stamps. The stamps may "
                "have lost digits, as in a spreadsheet; then export them again. If another column "
                "has the rest of the time, give --column time=DATE+TIME."
            )
        yield from self._mixture_hints()
        yield from self._order_hints(ticks, reasons["time_reversal"])
        for glob in self._settings.instruments:
            if instruments and not any(fnmatchcase(name, glob) for name in instruments):
                yield (
                    f"The settings table [instruments.{glob!r}] matches no instrument, such as "
                    f"{min(instruments)[:40]!r}. Letter case counts; --instrument names a file's."
                )
        yield from self._calendar_hints(instruments)

    def _add_hour_steps(self, batch: pl.DataFrame) -> None:
        rows = pl.concat([self._tail, batch.select("instrument", "time")], how="diagonal")
        time = pl.col("time").to_physical()
        rows = rows.with_columns(
            step=time.diff().over("instrument"), following=time.diff().shift(-1).over("instrument")
        )[self._tail.height :]
        # After a single wrong stamp the clock leaps forward again, and after a wrong zone it stays.
        is_hour = pl.col("step").is_between(-HOUR, -HOUR // 2) & (
            pl.col("following").abs() < HOUR // 4
        )
        is_hour &= ~(pl.col("step").shift().over("instrument") > HOUR // 2).fill_null(False)
        steps = rows.filter(is_hour)["time"].head(10).to_list()
        self._hour_steps += steps
        step = next(filter(_may_end_summer_time, steps), None)
        if step is not None and self._assumes_utc:
            raise InputError(
                f"the clock steps back by an hour at {step:%Y-%m-%d %H:%M}, as it does when summer "
                "time ends, and the times name no zone. Give it with --time-zone, or give "
                "--time-zone UTC if the clock was wrong. Do not sort the rows, which would mix the "
                "two hours"
            )

    def _mixture_hints(self) -> Iterator[str]:
        ticks = self._head
        for name in columns_that_tell_instruments(ticks, skipped=VERDICT_NAMES):
            own = self._column_of("instrument")
            names = name if ticks["instrument"].n_unique() == 1 else f"{own}+{name}"
            yield (
                f"The column {name[:40]!r} seems to tell several instruments apart. If it does, "
                f"give --column instrument={shlex.quote(names)}."
            )
            return

    def _order_hints(self, ticks: int, reversals: int) -> Iterator[str]:
        if self._hour_steps and len(self._hour_steps) < 10 + ticks / 100:
            yield (
                f"The clock steps back by an hour at {self._hour_steps[0]:%Y-%m-%d %H:%M}, as it "
                "does when summer time ends. Give the times' zone with --time-zone, or as "
                "time_zone in [input]. Do not sort the rows, which would mix the two hours."
            )
        elif reversals > ticks / 10:
            yield (
                "Many ticks are out of order. Sort them by time with --order unsorted, or if "
                "several instruments are mixed, name their column with --column instrument=NAME."
            )

    def _calendar_hints(self, instruments: Collection[str]) -> Iterator[str]:
        tables = {self._settings.globs_for(name) for name in instruments}
        for name in sorted({self._settings.for_globs(globs).calendar for globs in tables}):
            if is_exchange(name) and self._latest:
                end = sessions(name).known_until
                if self._latest > end + 48 * HOUR:
                    yield (
                        f"The calendar {name} ends on {np.datetime64(end, 'ns').astype('M8[D]')}, "
                        "and after that its usual week holds, without holidays. A newer "
                        "exchange_calendars may reach further: pip install -U exchange_calendars."
                    )


def _may_end_summer_time(time: datetime.datetime) -> bool:
    """Clocks go back in the small hours of a Sunday in autumn, which in the south is April."""
    return time.isoweekday() == 7 and time.hour < 4 and time.month in (3, 4, 9, 10, 11)
