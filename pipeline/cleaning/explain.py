"""`olsen explain`: run the filter up to one tick, and ask it for its grounds."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
import polars as pl

from pipeline.cleaning.cleaner import Cleaner
from pipeline.cleaning.results import with_verdicts
from pipeline.cleaning.saved_run import (
    SavedTick,
    Wanted,
    no_such_tick,
    several_instruments,
    ticks_around,
)
from pipeline.cleaning.saved_verdicts import SAVED
from pipeline.cleaning.state_chain import StateChain
from pipeline.olsen import FilterBank
from pipeline.olsen.explain import Explanation
from pipeline.report.explanation import explanation_lines
from pipeline.settings import Settings
from pipeline.ticks.records import Records, origin_id
from pipeline.ticks.times import as_times

_BATCH_ROWS = 1 << 16


def explain_tick(
    batches: Iterable[pl.DataFrame], settings: Settings, wanted: Wanted, chain: StateChain
) -> Iterator[str]:
    """The lines that explain one of some plain ticks."""
    cleaner = Cleaner(settings)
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
    return _explain(ticks.iter_slices(_BATCH_ROWS), cleaner, Wanted(name, seq=seq))


def _explain(batches: Iterable[pl.DataFrame], cleaner: Cleaner, wanted: Wanted) -> Iterator[str]:
    """Reading stops once the tick's historical verdict is final."""
    bank, rows_before = cleaner.bank, 0
    origins: dict[int, str] = {}
    case: _Case | None = None
    for batch in batches:
        if "origin" in batch.columns:
            origins |= {origin_id(name): name for name in batch["origin"].drop_nulls().unique()}
        ticks = cleaner.session.rules.apply(cleaner.packer.pack(batch))
        if cleaner.seen is not None:
            cleaner.seen.watch(ticks)
        if case is None and (row := _find(batch, wanted, rows_before, bank)) is not None:
            bank.process(ticks[:row])
            ticks, slot = ticks[row:], int(ticks["slot"][row])
            case = _Case(batch[row], bank.explain(ticks[:1]), slot, bank.progress(slot).seq)
        final = bank.process(ticks)[1]
        if case and len(case.own(final)):
            return case.lines(final, origins)
        rows_before += batch.height
    if case:
        return case.lines(bank.flush(), origins)
    raise no_such_tick(rows_before, {name: own.seq for name, own in cleaner.progress().items()})


@dataclass(frozen=True)
class _Case:
    tick: pl.DataFrame
    grounds: Explanation
    slot: int
    seq: int

    def own(self, verdicts: Records) -> Records:
        return verdicts[(verdicts["slot"] == self.slot) & (verdicts["seq"] == self.seq)]

    def lines(self, verdicts: Records, origins: dict[int, str]) -> Iterator[str]:
        final = with_verdicts(self.tick, self.own(verdicts), is_final=True)
        tick_row, final_row = (
            frame.with_columns(pl.col(pl.Datetime).to_physical()).row(0, named=True)
            for frame in (self.tick, final)
        )
        saved = tick_row.get(SAVED)
        if saved is not None and tick_row["seq"] != self.seq:
            yield (
                f"The file holds only part of a run: the tick with seq {tick_row['seq']} has "
                f"{self.seq:,} ticks before it here. So the filter knows less than it did then. "
                "Give the whole file, --state-in, or --broker for a live tick."
            )
            final_row["seq"] = tick_row["seq"]
        if saved is not None and saved not in (self.grounds.credibility, final_row["credibility"]):
            verdict = "accepts" if tick_row["accepted"] else "rejects"
            yield (
                f"The file {verdict} seq {tick_row['seq']}, with the credibility {saved}, so its "
                "run had other settings or another start. This is what the tick gets now:"
            )
        yield from explanation_lines(tick_row, self.grounds, final_row, origins)


def _find(batch: pl.DataFrame, wanted: Wanted, rows_before: int, bank: FilterBank) -> int | None:
    """The wanted tick's place in a batch that the bank has slots for, but has not yet seen."""
    if wanted.row is not None:
        return wanted.row - 1 - rows_before if 0 < wanted.row - rows_before <= len(batch) else None
    if wanted.instrument is None and len(bank.names) > 1:
        raise several_instruments(bank.names)
    name = wanted.instrument or bank.names[0]
    rows = np.flatnonzero((batch["instrument"] == name).to_numpy())
    if wanted.seq is not None and SAVED in batch.columns:
        rows = rows[batch["seq"].to_numpy()[rows] == wanted.seq]
    elif wanted.seq is not None and len(rows):
        rows = rows[bank.progress(bank.slot(name)).seq + np.arange(len(rows)) == wanted.seq]
    if wanted.at is not None:
        rows = rows[as_times(batch["time"])[rows] >= wanted.at]
    return int(rows[0]) if len(rows) else None
