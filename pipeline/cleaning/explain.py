"""`olsen explain` on files: find the wanted tick, and explain it."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import polars as pl

from pipeline.cleaning.cleaner import Cleaner
from pipeline.cleaning.saved_run import (
    SavedTick,
    Wanted,
    no_such_tick,
    several_instruments,
    ticks_around,
)
from pipeline.cleaning.saved_verdicts import SAVED
from pipeline.cleaning.state_chain import StateChain
from pipeline.report.explanation import explanation_lines
from pipeline.session.explain import ExplainedTick, explain_in_stream
from pipeline.session.notices import last_revision
from pipeline.session.session import FilterSession, Judged
from pipeline.settings import Settings
from pipeline.ticks.records import Records, origin_id
from pipeline.ticks.times import as_times

_BATCH_ROWS = 1 << 16


def explain_tick(
    batches: Iterable[pl.DataFrame], settings: Settings, wanted: Wanted, chain: StateChain
) -> Iterator[str]:
    """The lines that explain one of some plain ticks."""
    cleaner = Cleaner(settings)
    with contextlib.closing(cleaner.notices):
        return _explain(chain.begin(cleaner, batches), cleaner, wanted)


def explain_saved_tick(
    batches: Iterable[pl.DataFrame], settings: Settings, tick: SavedTick, chain: StateChain
) -> Iterator[str]:
    """The lines that explain a row of results, whose `raw_ticks` the batches are."""
    name, seq = tick.row["instrument"], tick.row["seq"]
    cleaner = Cleaner(settings)
    chain.begin_before(cleaner, name, seq)
    seqs = {each: own.seq for each, own in cleaner.progress().items()}
    seen = pl.col("instrument").replace_strict(seqs, default=0, return_dtype=pl.Int64)
    ticks = ticks_around(batches, tick, settings).filter(pl.col("seq") >= seen)
    with contextlib.closing(cleaner.notices):
        return _explain(ticks.iter_slices(_BATCH_ROWS), cleaner, Wanted(name, seq=seq))


def _explain(batches: Iterable[pl.DataFrame], cleaner: Cleaner, wanted: Wanted) -> Iterator[str]:
    session, notices = cleaner.session, cleaner.notices
    origins: dict[int, str] = {}

    def pack(batch: pl.DataFrame) -> Records:
        if "origin" in batch.columns:
            names = batch["origin"].drop_nulls().unique()
            origins.update({origin_id(name): name for name in names})
        ticks = cleaner.packer.pack(batch)
        if cleaner.seen is not None:
            cleaner.seen.watch(ticks)
        return ticks

    def process(session: FilterSession, ticks: Records) -> Judged:
        judged = session.process(ticks)
        notices.add(ticks, judged.realtime)
        return judged

    batches, rows_before = iter(batches), 0
    for batch in batches:
        ticks = pack(batch)
        row = _find(batch, wanted, rows_before, session)
        if row is None:
            process(session, ticks)
            rows_before += batch.height
            continue
        process(session, ticks[:row])
        slot = int(ticks["slot"][row])
        rest = itertools.chain([ticks[row:]], map(pack, batches))
        name, seq = session.names[slot], session.progress(slot).seq
        explained = explain_in_stream(session, rest, name, seq, process=process)
        if explained:
            if notices.may_revise(batch.columns):
                for later in rest:
                    process(session, later)
                notices.resolve()
                explained = explained._replace(revision=last_revision(notices.revisions, name, seq))
            return _lines(explained, batch.row(row, named=True), origins)
    raise no_such_tick(rows_before, {name: own.seq for name, own in cleaner.progress().items()})


def _find(
    batch: pl.DataFrame, wanted: Wanted, rows_before: int, session: FilterSession
) -> int | None:
    """The wanted tick's place in a batch that the session has slots for, but has not yet seen."""
    if wanted.row is not None:
        row = wanted.row - 1 - rows_before
        return row if 0 <= row < len(batch) else None
    if wanted.instrument is None and len(session.names) > 1:
        raise several_instruments(session.names)
    name = wanted.instrument or session.names[0]
    rows = np.flatnonzero((batch["instrument"] == name).to_numpy())
    if wanted.seq is not None and SAVED in batch.columns:
        rows = rows[batch["seq"].to_numpy()[rows] == wanted.seq]
    elif wanted.seq is not None and len(rows):
        seqs = session.progress(session.slot(name)).seq + np.arange(len(rows))
        rows = rows[seqs == wanted.seq]
    if wanted.at is not None:
        rows = rows[as_times(batch["time"])[rows] >= wanted.at]
    return int(rows[0]) if len(rows) else None


def _lines(explained: ExplainedTick, row: dict[str, Any], origins: dict[int, str]) -> Iterator[str]:
    """The explanation, after a warning if the tick's `row` is a result that differs from it."""
    saved = row.get(SAVED)
    if saved is not None and row["seq"] != explained.seq:
        yield (
            f"The file holds only part of a run: the tick with seq {row['seq']} has "
            f"{explained.seq:,} ticks before it here. So the filter knows less than it did then. "
            "Give the whole file, --state-in, or --broker for a live tick."
        )
        explained = explained._replace(seq=row["seq"])
    credibilities = [explained.grounds.credibility, explained.final["credibility"]]
    if explained.revision:
        credibilities.append(float(explained.revision.accepted))
    if saved is not None and saved not in credibilities:
        verdict = "accepts" if row["accepted"] else "rejects"
        yield (
            f"The file {verdict} seq {row['seq']}, with the credibility {saved}, so its "
            "run had other settings or another start. This is what the tick gets now:"
        )
    yield from explanation_lines(explained, origins)
