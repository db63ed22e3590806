"""Applying journal entries to filters: in the worker, and again in `olsen clean --journal`."""

from collections import deque
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.olsen import FilterBank, checkpoint
from pipeline.settings import Settings, parse_settings
from pipeline.ticks.controls import Control
from pipeline.ticks.records import VERDICT, Role
from pipeline.wire.messages import JournalEntry


def apply_entry(bank: FilterBank, slot: int, entry: JournalEntry) -> Array:
    """Apply a control or load a checkpoint. Returns the historical verdicts that become final."""
    assert entry.action != "settings"
    if entry.action != "load":
        return bank.apply(slot, Control(entry.action, entry.factor, entry.level))
    checkpoint.decode(entry.checkpoint or b"")  # a damaged one must change nothing
    final, seq = bank.flush([slot]), bank.progress(slot).seq
    bank.load(entry.instrument, entry.checkpoint or b"")
    bank.flush([slot])  # those verdicts are owed by whoever made the checkpoint
    if seq:
        bank.set_seq(slot, seq)
    return final


def given_settings(settings: Settings, instrument: str) -> dict[str, Any]:
    """What the settings file says about one instrument's filter."""
    given = dict(settings.defaults)
    for glob in settings.globs_for(instrument):
        given |= settings.instruments[glob]
    return msgspec.to_builtins(given)


def read_journal(path: str | Path) -> list[JournalEntry]:
    """Read JSON lines as `olsen tail` prints them."""
    try:
        lines = Path(path).read_bytes().splitlines()
    except OSError as error:
        raise InputError(f"{path}: cannot read the journal: {error.strerror}") from None
    entries = []
    for number, line in enumerate(lines, 1):
        try:
            if line.strip():
                entries.append(msgspec.json.decode(line, type=JournalEntry))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: not a journal entry: {error}") from None
    return entries


class Journal:
    """Lets filters meet each entry at the very tick at which the worker's filters did."""

    def __init__(self, entries: list[JournalEntry]) -> None:
        self._entries: dict[str, deque[JournalEntry]] = {}
        for entry in entries:
            self._entries.setdefault(entry.instrument, deque()).append(entry)

    def process(self, bank: FilterBank, ticks: Array) -> tuple[Array, Array]:
        """Takes the place of `FilterBank.process`."""
        realtime, finals = np.zeros(len(ticks), VERDICT), []
        is_left = np.ones(len(ticks), np.bool_)
        order = np.argsort(ticks["slot"], kind="stable")
        slots, starts = np.unique(ticks["slot"][order], return_index=True)
        for slot, rows in zip(slots.tolist(), np.split(order, starts)[1:], strict=True):
            entries = self._entries.get(bank.names[slot])
            while entries:
                ahead = entries[0].seq - bank.progress(slot).seq
                live = np.flatnonzero(ticks["role"][rows] == Role.LIVE)
                if ahead > len(live):
                    break
                if ahead > 0:
                    before, rows = np.split(rows, [live[ahead - 1] + 1])
                    realtime[before], final = bank.process(ticks[before])
                    is_left[before] = False
                    finals.append(final)
                entry = entries.popleft()
                if entry.action == "settings":
                    _configure(bank, slot, parse_settings(entry.settings or {}, "the journal"))
                elif ahead >= 0:  # else the run began from a checkpoint that holds its effect
                    finals.append(apply_entry(bank, slot, entry))
        realtime[is_left], final = bank.process(ticks[is_left])
        return realtime, np.concatenate([*finals, final], dtype=VERDICT)


def _configure(bank: FilterBank, slot: int, settings: Settings) -> None:
    """Give one filter other settings, as loading it in a restarted worker does."""
    name, saved = bank.names[slot], bank.save(slot)
    usual = bank.settings, bank._profiles
    bank.settings, bank._profiles = settings, {}
    bank._filters.profiles[slot] = bank._profile(name)
    bank.settings, bank._profiles = usual
    bank.load(name, saved)
