"""The state that a run carries on from, and the one that it leaves for the next."""

import contextlib
import dataclasses
import itertools
import os
import zlib
from collections.abc import Iterable, Iterator
from pathlib import Path

import polars as pl

from pipeline.cleaning.cleaner import Cleaner
from pipeline.cleaning.seen_ticks import SeenTicks
from pipeline.errors import InputError
from pipeline.files.options import EarlierRun
from pipeline.files.several.part import TICK_FIELDS
from pipeline.layout.table import coalesce
from pipeline.olsen import checkpoint
from pipeline.olsen.statefile import StateFile, decode_rows, read_state, write_state
from pipeline.settings import Settings

_OPENING_TICKS = 100  # a run that begins with the same ones as the last is a repeat
_LEAST_OPENING_TICKS = 20  # with fewer, all have to agree
_SHARE_OF_A_REPEAT = 0.9  # of those ticks, that a corrected file still has


class StateChain:
    """Reads one run's `state_in` and writes its `state_out`. Either path may be None."""

    def __init__(self, state_in: str | Path | None, state_out: str | Path | None) -> None:
        self.state_in, self.state_out = state_in, state_out
        self.is_repeat = False
        """Whether the run begins as the one that wrote `state_in`, and so starts where that did."""

        self._found_out = _version_of(state_out)
        self._latest = read_state(state_in) if state_in else StateFile({})
        self._start, self._opening = self._latest, list[int]()
        self._owed = pl.DataFrame()
        self._overwritten = StateFile({})
        if state_out and self._found_out != _version_of(state_in):
            with contextlib.suppress(InputError):  # it is absent, or no state
                self._overwritten = read_state(state_out)
        if state_out:
            out = Path(state_out)
            if (out.exists() and not out.is_file()) or not os.access(out.parent, os.W_OK):
                raise InputError(f"{out}: cannot write the state; name a file in a writable folder")

    @property
    def settings(self) -> Settings | None:
        """The settings that the state records."""
        return self._latest.settings

    @property
    def earlier_run(self) -> EarlierRun:
        state = self._latest
        return EarlierRun(list(state.checkpoints), state.nameless_file)

    def begin(self, cleaner: Cleaner, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Load the state that these ticks follow into the cleaner, and give them back."""
        if not (self.state_in or self.state_out):
            return iter(batches)
        batches = iter(batches)
        first = list(itertools.islice(coalesce(batches, _OPENING_TICKS), 1))
        self._opening = _hash_first_ticks(first[0] if first else pl.DataFrame(), cleaner.start)
        if self._latest.before is not None and _begins_as(self._opening, self._latest.opening):
            self._start, self.is_repeat = self._latest.before, True
        cleaner.load(self._start, str(self.state_in))
        cleaner.seen = SeenTicks(cleaner.session, self._start.last_ticks, str(self.state_in))
        self._owed = self._rows_at_stake(cleaner)
        return self._crossing_off_owed(itertools.chain(first, batches))

    def begin_before(self, cleaner: Cleaner, instrument: str, seq: int) -> None:
        """Load the state, or the one before it if it is past this verdict already."""
        for state in filter(None, (self._latest, self._latest.before)):
            if _next_seq(state, instrument) <= seq:
                cleaner.load(state, str(self.state_in))
                return
        raise InputError(
            f"{self.state_in} is past seq {seq} of {instrument!r}; give an earlier state, or "
            "the earlier runs' results in place of it"
        )

    def check(self, cleaner: Cleaner) -> None:
        """Refuse what would lose rows. Call it after the last tick, and before any writing."""
        if cleaner.seen:
            cleaner.seen.finish()
        if self.is_repeat and self.state_out:
            self._refuse_shorter_repeat(cleaner)
        if self._owed.height:
            raise InputError(
                f"{self.state_out} has rows of {self._owed['instrument'][0]!r} that wait for their "
                "verdicts, and this run would write over them. Nothing was written. Carry on from "
                f"it with --state-in, or delete it if you need those rows no more"
            )
        self._refuse_setting_back(cleaner)
        if _version_of(self.state_out) != self._found_out:
            raise InputError(f"another run has written {self.state_out} meanwhile; run this again")

    def save(self, cleaner: Cleaner, weak: bool, reading: EarlierRun) -> None:
        """Write `state_out`, if there is one."""
        if self.state_out and cleaner.seen:
            state = dataclasses.replace(
                cleaner.state(weak=weak),
                last_ticks=cleaner.seen.last_ticks(),
                opening=self._opening,
                nameless_file=reading.nameless_file,
                before=dataclasses.replace(self._start, before=None) if self.state_in else None,
            )
            write_state(self.state_out, state)

    def _rows_at_stake(self, cleaner: Cleaner) -> pl.DataFrame:
        """Each instrument's last waiting row in `state_out`, unless `state_in` has come as far."""
        if not self._overwritten.pending:
            return pl.DataFrame()
        rows = decode_rows(self._overwritten.pending).select("instrument", "time").drop_nulls()
        rows = rows.unique("instrument", keep="last", maintain_order=True)
        reached = {name: own.time for name, own in cleaner.progress().items()}
        own = pl.col("instrument").replace_strict(reached, default=None, return_dtype=pl.Int64)
        return rows.filter((pl.col("time").to_physical() > own).fill_null(True))

    def _crossing_off_owed(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Pass batches on, and cross off each waiting row whose tick this run has again."""
        for batch in batches:
            if self._owed.height:
                self._owed = self._owed.join(batch, ["instrument", "time"], how="anti")
            yield batch

    def _refuse_setting_back(self, cleaner: Cleaner) -> None:
        """Refuse to overwrite a state that is further on. The next run would miss the gap."""
        progress = cleaner.progress()
        for name, ticks in self._overwritten.last_ticks.items():
            if name not in progress or progress[name].time >= ticks["time"].min():
                continue
            if progress[name].seq < _next_seq(self._overwritten, name):
                raise InputError(
                    f"{self.state_out} has come further with {name!r} than this run, which would "
                    "set it back. Nothing was written. Delete it to start again, or leave out "
                    "--state-out FILE"
                )

    def _refuse_shorter_repeat(self, cleaner: Cleaner) -> None:
        progress = cleaner.progress()
        for name in self._latest.checkpoints:
            seq = progress[name].seq if name in progress else 0
            if seq < _next_seq(self._latest, name):
                raise InputError(
                    f"this repeats the run that wrote {self.state_in}, but has fewer ticks of "
                    f"{name!r}. Nothing was written; give it all of that run's input"
                )


def _next_seq(state: StateFile, instrument: str) -> int:
    saved = state.checkpoints.get(instrument)
    return 0 if saved is None else checkpoint.progress(saved).seq


def _hash_first_ticks(ticks: pl.DataFrame, start: int) -> list[int]:
    """A hash of each first tick. `start` is part of it, since it changes what a run judges."""
    lines = ticks.head(_OPENING_TICKS).select(TICK_FIELDS).write_csv(include_header=False)
    return [zlib.crc32(f"{start},{line}".encode()) for line in lines.splitlines()]


def _begins_as(opening: list[int], earlier: list[int]) -> bool:
    """Whether two runs begin alike. The file may have grown, or had a few ticks corrected."""
    own = set(opening)
    shared = sum(tick in own for tick in earlier)
    is_telling = len(set(earlier)) >= _LEAST_OPENING_TICKS
    return opening == earlier or (is_telling and shared >= _SHARE_OF_A_REPEAT * len(earlier))


def _version_of(path: str | Path | None) -> tuple[int, int] | None:
    """A value that changes whenever a state file is written."""
    if path is None or not Path(path).is_file():
        return None
    status = Path(path).stat()
    return status.st_ino, status.st_mtime_ns
