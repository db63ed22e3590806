"""A table of splits, each of which is announced to its filter as a `warning` control would."""

import itertools
from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.files import ReadOptions
from pipeline.frames.inputs import open_ticks
from pipeline.session.session import FilterSession, Judged, Process
from pipeline.settings import parse_settings
from pipeline.ticks.controls import LARGEST_FACTOR, Control
from pipeline.ticks.records import NO_TIME, VERDICT
from pipeline.ticks.times import as_times

_RATIO = r"\d\s*[:/'^-]\s*\d"  # as in 4:1 or 4/1, which may be meant either way
_FORM = (
    "Each row needs a time, an instrument, and the factor by which prices are multiplied, "
    "such as 0.25 when one share becomes four"
)


class Splits:
    """Announces each split just before its instrument's first tick at or after its time."""

    def __init__(self, table: Any, time_zone: str | None) -> None:
        """`table` is a path or a frame. Its times are in `time_zone` unless they name their own."""
        rows = _read(table, time_zone)
        self._splits: dict[str, list[tuple[int, float]]] = {}
        times = as_times(rows["time"]).tolist()
        for name, time, factor in zip(rows["instrument"], times, rows["price"], strict=True):
            self._splits.setdefault(name, []).append((time, factor))

    def announcing(self, process: Process) -> Process:
        """Like `process`, with each split announced at its place among the ticks."""

        def announce(session: FilterSession, ticks: Array) -> Judged:
            due = self._due(session, ticks)
            parts = []
            for start, stop in itertools.pairwise([0, *sorted(due.keys() - {0}), len(ticks)]):
                if start in due:
                    session.control(ticks["slot"][start], Control("warning", factor=due[start]))
                parts.append(process(session, ticks[start:stop]))
            realtime = np.concatenate([part.realtime for part in parts], dtype=VERDICT)
            final = np.concatenate([part.final for part in parts], dtype=VERDICT)
            return Judged(realtime, final, sum(part.seen for part in parts))

        return announce

    def hints(self, instruments: Collection[str]) -> list[str]:
        """A hint if the table names none of the instruments that were cleaned."""
        if not instruments or not self._splits or not self._splits.keys().isdisjoint(instruments):
            return []
        return [
            f"The splits name no instrument of the ticks, such as {min(instruments)[:40]!r}. "
            "Letter case counts."
        ]

    def _due(self, session: FilterSession, ticks: Array) -> dict[int, float]:
        """The factor to announce before each row that is the first to pass a split's time."""
        due: dict[int, float] = {}
        timed = np.flatnonzero(ticks["time"] != NO_TIME)
        timed = timed[np.argsort(ticks["slot"][timed], kind="stable")]
        slots, starts = np.unique(ticks["slot"][timed], return_index=True)
        for slot, rows in zip(slots.tolist(), np.split(timed, starts[1:]), strict=False):
            if session.names[slot] not in self._splits:
                continue
            times = ticks["time"][rows]
            before = np.append(session.progress(slot).time, times[:-1])
            for time, factor in self._splits[session.names[slot]]:
                for row in rows[(before != NO_TIME) & (before < time) & (time <= times)].tolist():
                    product = due.get(row, 1.0) * factor
                    due[row] = min(max(product, 1 / LARGEST_FACTOR), LARGEST_FACTOR)
        return due


def _read(table: Any, time_zone: str | None) -> pl.DataFrame:
    """The distinct rows of the table, with the factor as their `price`."""
    settings = parse_settings(
        {"input": {"time_zone": time_zone, "layout": "none", "price": "price"}}
    )
    options = ReadOptions(order="unsorted", value_name="factor")
    try:
        with open_ticks(table, settings, options) as reader:
            rows = pl.concat([pl.DataFrame(schema=reader.schema), *reader])
            names_instruments = reader.has_column("instrument")
    except InputError as error:
        finding = str(error).partition("; ")[0]  # the advice after it is for ticks
        raise InputError(f"the splits cannot be read: {finding}. {_FORM}") from None
    if not names_instruments:
        raise InputError(f"the splits have no column of instruments. {_FORM}")
    is_sound = pl.col("price").is_between(1 / LARGEST_FACTOR, LARGEST_FACTOR)
    is_sound &= ~pl.col("factor").cast(pl.String).str.contains(_RATIO)
    for row in rows.filter(~is_sound.fill_null(False)).head(1).iter_rows(named=True):
        raise InputError(
            f"a split of {row['instrument']!r} has the factor {row['factor']}. {_FORM}"
        )
    for name in rows.filter(pl.col("time").is_null())["instrument"].head(1):
        raise InputError(f"a split of {name!r} has no time that can be read. {_FORM}")
    return rows.unique(["instrument", "time", "price"], maintain_order=True)
