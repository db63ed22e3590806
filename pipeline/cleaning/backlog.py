"""Rows that wait for their historical verdicts, so that they can leave in the order they came.

One quiet instrument holds back every row after its last. Unless it has no more ticks, flushing it
would change its verdicts, so what waits behind it goes to disk.
"""

import functools
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import numpy.typing as npt
import polars as pl

from pipeline.files.spool import Extent, Spool
from pipeline.ticks.records import OPAQUE_VERDICT, VERDICT, Records

Numbers = npt.NDArray[np.int64]

ROWS_IN_MEMORY = 1 << 18


@dataclass
class _Batch:
    first_row: int
    size: int
    owed: int
    ticks: pl.DataFrame | Extent
    verdicts: Records | list[tuple[Extent, Extent]]
    """One per row while in memory. On disk, the rows and the verdicts of each delivery."""


class Backlog:
    """Matches verdicts to rows by slot and seq."""

    def __init__(self) -> None:
        self._batches: deque[_Batch] = deque()
        self._spool = Spool()
        self._next_row = 0
        self._rows, self._slots, self._seqs = np.zeros((3, 0), np.int64)  # of those still owed

    def add(self, ticks: pl.DataFrame, slots: Records, seqs: Records) -> None:
        """Queue rows. Each instrument's seqs carry on from those that it is still owed."""
        first, size = self._next_row, ticks.height
        self._batches.append(_Batch(first, size, size, ticks, np.zeros(size, OPAQUE_VERDICT)))
        self._next_row += size
        self._rows = np.concatenate([self._rows, np.arange(first, first + size)])
        self._slots = np.concatenate([self._slots, slots])
        self._seqs = np.concatenate([self._seqs, seqs])

    def settle(self, verdicts: Records) -> None:
        """Take verdicts in. One for a row that never came here is ignored."""
        found = self._find(verdicts["slot"], verdicts["seq"])
        opaque = verdicts.view(OPAQUE_VERDICT)
        if (found < 0).any():
            opaque, found = opaque[found >= 0], found[found >= 0]
        rows = self._rows[found]
        for batch in self._batches:
            if batch.owed:
                own = np.flatnonzero(
                    (rows >= batch.first_row) & (rows < batch.first_row + batch.size)
                )
                self._deliver(batch, rows[own] - batch.first_row, opaque.take(own))
                batch.owed -= len(own)
        is_owed = np.ones(len(self._rows), np.bool_)
        is_owed[found] = False
        self._rows, self._slots, self._seqs = (
            each[is_owed] for each in (self._rows, self._slots, self._seqs)
        )

    def release(self) -> Iterator[tuple[pl.DataFrame, Records]]:
        """The batches at the front that have all their verdicts."""
        while self._batches and not self._batches[0].owed:
            yield self._fetch(self._batches.popleft())
        self._make_room()

    def release_settled(self) -> Iterator[tuple[pl.DataFrame, Records]]:
        """Every row that has its verdict. Only those that are still owed one stay."""
        slots, seqs, waiting = self._slots, self._seqs, []
        while self._batches:
            batch = self._batches.popleft()
            ticks, verdicts = self._fetch(batch)
            is_owed = self._is_owed(batch)
            if batch.owed:
                waiting.append(ticks.filter(is_owed))
            yield ticks.filter(~is_owed), verdicts[~is_owed]
        self._spool.close()
        self._rows, self._slots, self._seqs = np.zeros((3, 0), np.int64)
        if waiting:
            self.add(pl.concat(waiting, how="diagonal_relaxed"), slots, seqs)

    def waiting(self) -> pl.DataFrame | None:
        """All rows that have not been released."""
        frames = [self._fetch(batch)[0] for batch in self._batches]
        return pl.concat(frames, how="diagonal_relaxed") if frames else None

    def has_settled_rows(self) -> bool:
        """Whether any row that has its verdict is still here."""
        return any(batch.owed < batch.size for batch in self._batches)

    def _is_owed(self, batch: _Batch) -> npt.NDArray[np.bool_]:
        start, end = np.searchsorted(self._rows, [batch.first_row, batch.first_row + batch.size])
        is_owed = np.zeros(batch.size, np.bool_)
        is_owed[self._rows[start:end] - batch.first_row] = True
        return is_owed

    def _find(self, slots: Records, seqs: Records) -> Numbers:
        """Each verdict's place among the owed rows, or -1. A slot's seqs have no gaps."""
        counts = np.bincount(self._slots, minlength=int(slots.max(initial=0)) + 1)
        starts = np.cumsum(counts) - counts
        first_seqs = np.full(len(counts), np.iinfo(np.int64).max)
        np.minimum.at(first_seqs, self._slots, self._seqs)
        places = np.full(len(self._rows) + 1, -1)
        places[starts[self._slots] + self._seqs - first_seqs[self._slots]] = np.arange(counts.sum())
        offsets = seqs - first_seqs[slots]
        return places[np.where(offsets >= 0, starts[slots] + offsets, -1)]

    def _deliver(self, batch: _Batch, rows: Numbers, verdicts: Records) -> None:
        if not isinstance(batch.verdicts, list):
            batch.verdicts.put(rows, verdicts)
        elif len(rows):
            put = self._spool.put
            batch.verdicts.append((put(rows.tobytes()), put(verdicts.tobytes())))

    def _fetch(self, batch: _Batch) -> tuple[pl.DataFrame, Records]:
        if isinstance(batch.ticks, pl.DataFrame):
            return batch.ticks, np.asarray(batch.verdicts).view(VERDICT)
        verdicts, get = np.zeros(batch.size, OPAQUE_VERDICT), self._spool.get
        for rows, delivery in batch.verdicts:
            verdicts.put(
                np.frombuffer(get(rows), np.int64), np.frombuffer(get(delivery), OPAQUE_VERDICT)
            )
        return self._spool.get_frame(batch.ticks), verdicts.view(VERDICT)

    def _make_room(self) -> None:
        """Move all but the newest rows to disk, and free the disk once nothing waits there."""
        if all(isinstance(batch.ticks, pl.DataFrame) for batch in self._batches):
            self._spool.close()
        for batch in self._batches:
            newer_rows = self._next_row - batch.first_row - batch.size
            if newer_rows >= ROWS_IN_MEMORY and isinstance(batch.ticks, pl.DataFrame):
                verdicts = np.asarray(batch.verdicts)
                batch.ticks, batch.verdicts = self._spool.put_frame(batch.ticks), []
                self._deliver(batch, np.arange(batch.size), verdicts)


class EndedInstruments:
    """Finds the quiet instruments that have had their last tick, as in a file sorted by name.

    `count_rows` takes a look at the whole input, so it is called only if one goes quiet.
    """

    def __init__(self, count_rows: Callable[[], Mapping[str, int]]) -> None:
        self._totals = functools.cache(count_rows)
        self._rows = 0
        self._counts, self._quiet_from = np.zeros((2, 0), np.int64)  # by slot

    def after(self, slots: Records, names: Sequence[str]) -> list[int]:
        """The slots that are found to have ended, once the ticks of these have come."""
        counts = np.bincount(slots, minlength=len(names))
        self._counts, self._quiet_from = (
            np.pad(each, (0, len(names) - len(each))) for each in (self._counts, self._quiet_from)
        )
        before, self._rows = self._rows, self._rows + len(slots)
        self._counts += counts
        self._quiet_from[counts > 0] = self._rows + ROWS_IN_MEMORY // 2
        quiet = np.flatnonzero((before < self._quiet_from) & (self._quiet_from <= self._rows))
        return [
            slot for slot in quiet.tolist() if self._counts[slot] == self._totals()[names[slot]]
        ]
