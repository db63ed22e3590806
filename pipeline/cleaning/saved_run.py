"""Finding one tick in results that may hold several runs, and the ticks that its filter had seen.

`seq` counts from 0 in each run that starts afresh, so it names a tick only together with its run.
"""

import itertools
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from pipeline.cleaning.saved_verdicts import SAVED
from pipeline.errors import InputError
from pipeline.files.result_columns import RUN_ID
from pipeline.layout.columns import FIELDS
from pipeline.layout.tape import may_have_notices, tape_columns
from pipeline.olsen.state.layout import LONGEST_WAIT
from pipeline.session.notices import LATEST_NOTICE
from pipeline.settings import Settings
from pipeline.settings.families import Families
from pipeline.ticks.times import RFC_3339, UTC_TIME

_ROW = "\0place"
_SHOWN = 10


class Wanted(NamedTuple):
    """Which tick: a `row` of the input, or an instrument's by its `seq`, `at` a time, or both."""

    instrument: str | None = None
    row: int | None = None
    seq: int | None = None
    at: int | None = None
    run: str | None = None


class SavedTick(NamedTuple):
    """A row of results, and the runs that carried its filter on from one to the next."""

    row: dict[str, Any]
    runs: list[str]


def find_saved_tick(batches: Iterable[pl.DataFrame], wanted: Wanted) -> SavedTick:
    """Find the wanted row. All results are read, since a second tick may fit as well."""
    seq, time = pl.col("seq"), pl.col("time").to_physical()
    found, stretches, rows = [], [], 0
    for batch in batches:
        batch = batch.with_row_index(_ROW, rows + 1)
        rows += batch.height
        found.append(batch.filter(_fits(wanted)).head(_SHOWN))
        stretches.append(
            batch.group_by("instrument", RUN_ID).agg(
                first=seq.min(), last=seq.max(), ticks=pl.len(), time=time.median()
            )
        )
    if not rows:
        raise no_such_tick(0, {})
    runs = (
        pl.concat(stretches)
        .group_by("instrument", RUN_ID)
        .agg(pl.min("first"), pl.max("last"), pl.sum("ticks"), pl.median("time"))
        .sort("instrument", RUN_ID)
    )
    counts = dict(runs.group_by("instrument", maintain_order=True).agg(pl.sum("ticks")).rows())
    if wanted.row is None and wanted.instrument is None and len(counts) > 1:
        raise several_instruments(list(counts))
    candidates = pl.concat(found)
    if candidates.is_empty():
        raise no_such_tick(rows, counts)
    if wanted.seq is not None and wanted.at is not None:
        candidates = candidates.filter(time == time.min())
    if wanted.seq is not None and candidates.height > 1:
        raise _several_ticks(candidates)
    row = candidates.row(0, named=True)
    return SavedTick(row, _chain(runs.filter(instrument=row["instrument"]), row[RUN_ID]))


def ticks_around(
    batches: Iterable[pl.DataFrame], tick: SavedTick, settings: Settings
) -> pl.DataFrame:
    """The ticks that bear on one tick's verdicts, in the order in which they were judged."""
    name, families = tick.row["instrument"], Families(settings)
    is_own, seq = pl.col("instrument") == name, pl.col("seq")
    kept, rows = [], 0
    for batch in batches:
        batch = batch.with_row_index(_ROW, rows + 1)
        rows += batch.height
        family = [
            each
            for each in batch["instrument"].unique()
            if families.group(each) == families.group(name)
        ]
        tape = tape_columns(batch.columns, settings.input)
        needed = {*FIELDS, *itertools.chain(*tape.values()), "seq", "accepted", SAVED, _ROW}
        is_near = seq <= tick.row["seq"] + 2 * LONGEST_WAIT
        if may_have_notices(tape):
            waited = (pl.col("time") - pl.lit(tick.row["time"], UTC_TIME)).to_physical()
            is_near |= (waited <= LATEST_NOTICE).fill_null(True)
        kept.append(
            batch.filter(
                pl.col("instrument").is_in(family),
                pl.col(RUN_ID).is_in(tick.runs),
                ~is_own | is_near,
            ).select(each for each in batch.columns if each in needed)
        )
    ticks = pl.concat(kept)
    if ticks.filter(is_own)["seq"].is_duplicated().any():  # one file has several runs in a row
        restarts = (seq.diff() <= 0).fill_null(False).cum_sum().over("instrument")
        ticks = ticks.filter(restarts == restarts.filter(pl.col(_ROW) == tick.row[_ROW]).first())
    # A folder has a misdated tick under its wrong date.
    order = np.arange(ticks.height)
    own = np.flatnonzero(ticks["instrument"] == name)
    order[own] = own[np.argsort(ticks["seq"].to_numpy()[own])]
    return ticks[order].drop(_ROW)


def no_such_tick(rows: int, counts: dict[str, int]) -> InputError:
    listed = ", ".join(f"{name!r} {count:,}" for name, count in list(counts.items())[:_SHOWN])
    return InputError(
        f"there is no such tick among these {rows:,} rows; ticks by instrument: {listed or 'none'}"
    )


def several_instruments(names: list[str]) -> InputError:
    listed = ", ".join(map(repr, names[:_SHOWN]))
    return InputError(f"there are several instruments ({listed}); choose one with --instrument")


def _fits(wanted: Wanted) -> pl.Expr:
    if wanted.row is not None:
        return pl.col(_ROW) == wanted.row
    fits = pl.lit(True)
    for column, value in (
        ("instrument", wanted.instrument),
        ("seq", wanted.seq),
        (RUN_ID, wanted.run),
    ):
        if value is not None:
            fits &= pl.col(column) == value
    if wanted.at is not None:
        fits &= pl.col("time").to_physical() >= wanted.at
    return fits


def _several_ticks(candidates: pl.DataFrame) -> InputError:
    name, seq = candidates.select("instrument", "seq").row(0)
    ticks = candidates.select(pl.col("time").dt.to_string(RFC_3339), RUN_ID).head(_SHOWN).rows()
    listed = "".join(f"\n  at {time}, in the run {run}" for time, run in ticks)
    return InputError(
        f"several runs have a tick of {name!r} with seq {seq}; add --at TIME or --run RUN:{listed}"
    )


def _chain(runs: pl.DataFrame, run: str) -> list[str]:
    """A run, and those before and after it in which one instrument's `seq` carries on."""
    chain = [run]
    for own_end, other_end, step in (("first", "last", -1), ("last", "first", 1)):
        link = runs.filter(pl.col(RUN_ID) == run)
        while link.height:
            distance = (pl.col("time") - link["time"].fill_null(0)[0]).abs()
            link = runs.filter(pl.col(other_end) == link[own_end][0] + step).sort(distance).head(1)
            chain += link[RUN_ID].to_list()
    return chain
