"""Frames of ticks in, frames of verdicts out: the core of `olsen clean` and `pipeline.clean`."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Literal

import numpy as np
import polars as pl

from pipeline.cleaning.backlog import Backlog, EndedInstruments
from pipeline.cleaning.build_up import BuildUp
from pipeline.cleaning.packing import Packer
from pipeline.cleaning.results import with_verdicts
from pipeline.cleaning.run_notices import RunNotices
from pipeline.cleaning.seen_ticks import SeenTicks
from pipeline.errors import InputError
from pipeline.files.prefetch import prefetch
from pipeline.files.reader import tick_schema
from pipeline.frames.pandas_frames import ROW
from pipeline.layout.table import conform
from pipeline.olsen.checkpoint import Progress
from pipeline.olsen.statefile import StateFile, decode_rows, encode_rows
from pipeline.session.session import FilterSession, Process, Seeds
from pipeline.settings import Settings
from pipeline.storage.provenance import Provenance
from pipeline.ticks.records import NO_TIME, VERDICT, Records, Role
from pipeline.ticks.times import given_time

Mode = Literal["historical", "realtime"]


class Cleaner:
    """One run of the filter over a stream of ticks, which keep their order."""

    def __init__(
        self,
        settings: Settings,
        mode: Mode = "historical",
        *,
        start: object = None,
        seeds: Seeds | None = None,
        process: Process = FilterSession.process,
    ) -> None:
        if mode not in ("historical", "realtime"):
            raise InputError(f"the mode is {mode!r}; choose 'historical' or 'realtime'")
        self.mode, self.session = mode, FilterSession(settings, seeds=seeds)
        self.packer, self.backlog = Packer(self.session), Backlog()
        self.notices = RunNotices(self.session)
        self._follows_trades = False
        self.build_up_ticks = self.skipped_ticks = 0
        zone = settings.input.time_zone
        self.start = NO_TIME if start is None else given_time(start, "the start", zone)
        self._build_up = None if start is None else BuildUp(self.start)
        self._process = process
        self.seen: SeenTicks | None = None
        self.ended: EndedInstruments | None = None
        self._carried: pl.DataFrame | None = None

    def run(
        self, batches: Iterable[pl.DataFrame], schema: pl.Schema, *, flush: bool = True
    ) -> Iterator[pl.DataFrame]:
        """Clean ticks of one `schema`, giving at least one frame.

        Without a `flush` at the end, rows that are still owed a verdict stay for `state`.
        """
        if self._carried is not None:
            schema = tick_schema([schema, self._carried.schema])
        is_final = self.mode == "historical"
        yield with_verdicts(pl.DataFrame(schema=schema), np.zeros(0, VERDICT), is_final=is_final)
        may_revise = is_final and self.notices.may_revise(schema)
        self._follows_trades = may_revise or (is_final and not flush)  # for the next run's notices
        results = (
            with_verdicts(conform(ticks, schema), verdicts, is_final=is_final)
            for ticks, verdicts in self._judge(batches, flush)
            if ticks.height
        )
        with contextlib.closing(self.notices):
            yield from self.notices.applied_to(results) if may_revise else results

    def load(self, state: StateFile, path: str | Path) -> None:
        """Carry on from the state of a file. The rows that wait in it will come out first."""
        try:
            for name, checkpoint in state.checkpoints.items():
                self.session.load(name, checkpoint)
            self.notices.load(state.notices)
            if state.pending:
                self._carry(state.pending)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None

    def progress(self) -> dict[str, Progress]:
        """How far each instrument's filter has come."""
        return {name: self.session.progress(slot) for name, slot in self.session.slots.items()}

    def state(self, *, weak: bool = False) -> StateFile:
        """Every filter's checkpoint. Strong ones come with the rows that have not come out."""
        checkpoints = self.session.checkpoints(weak=weak)
        rows = None if weak else self.backlog.waiting()
        pending = b"" if rows is None else encode_rows(rows)
        notices = {} if weak else self.notices.save()
        return StateFile(checkpoints, pending, Provenance(self.session.settings), notices=notices)

    def _judge(
        self, batches: Iterable[pl.DataFrame], flush: bool
    ) -> Iterator[tuple[pl.DataFrame, Records]]:
        # One instrument's ticks are filtered in turn, so that thread is spared all other work.
        prepared = prefetch((batch, *self.packer.prepare(batch)) for batch in batches)
        for batch, realtime, historical in prefetch(itertools.starmap(self._filter, prepared)):
            if self.mode == "realtime":
                yield batch, realtime
            else:
                self.backlog.add(batch, realtime["slot"], realtime["seq"])
                self.backlog.settle(historical)
                yield from self.backlog.release()
        if self.mode == "historical":
            if flush:
                self.backlog.settle(self.session.flush())
            self.notices.resolve()
            yield from self.backlog.release_settled()

    def _filter(
        self, batch: pl.DataFrame, ticks: Records, names: pl.Series
    ) -> tuple[pl.DataFrame, Records, Records]:
        """The live rows of a batch, their real-time verdicts, and the verdicts now final."""
        ticks = self.packer.with_slots(ticks, names)
        ended = self.ended.after(ticks["slot"], self.session.names) if self.ended else []
        early = 0
        if self._build_up is not None:
            ticks["role"] = np.where(self._build_up.is_live(ticks), Role.LIVE, Role.BUILD_UP)
            if self.seen is not None:
                is_new = ~self.seen.has_learned_from(ticks)
                self.skipped_ticks += int((~is_new).sum())
                batch, ticks = batch.filter(is_new), ticks[is_new]
            early = int((ticks["role"] == Role.BUILD_UP).sum())
        if self.seen is not None:
            self.seen.watch(ticks)
        realtime, historical, *_ = self._process(self.session, ticks)
        if self._follows_trades:
            self.notices.add(ticks, realtime)
        if ended:
            historical = np.concatenate([historical, self.session.flush(ended)], dtype=VERDICT)
        is_live = realtime["seq"] >= 0
        self.build_up_ticks += early
        self.skipped_ticks += int((~is_live).sum()) - early
        if is_live.all():
            return batch, realtime, historical
        return batch.filter(is_live), realtime[is_live], historical

    def _carry(self, pending: bytes) -> None:
        rows = decode_rows(pending).drop(ROW, strict=False)  # a place in an earlier frame
        if self.mode == "realtime":
            raise InputError(
                f"{rows.height} rows in it wait for a historical verdict, which a real-time run "
                "would lose; carry on in historical mode"
            )
        # An instrument's waiting rows are its latest, so its next seq tells theirs.
        slots = self.packer.pack(rows)["slot"]
        next_seqs = np.array([self.session.progress(slot).seq for slot in range(slots.max() + 1)])
        behind = rows.select(pl.int_range(pl.len(), 0, -1).over("instrument")).to_series()
        self.backlog.add(rows, slots, next_seqs[slots] - behind.to_numpy())
        self._carried = rows.clear()
