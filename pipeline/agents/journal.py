"""Journal entries: reading them from a file, and what each does to a filter."""

from pathlib import Path
from typing import Any

import msgspec

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.olsen import FilterBank, checkpoint
from pipeline.settings import Settings
from pipeline.ticks.controls import Control
from pipeline.wire.messages import JOURNAL_VERSION, JournalEntry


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
        if not line.strip():
            continue
        try:
            fields = msgspec.json.decode(line, type=dict[str, Any])
            if fields.get("version", JOURNAL_VERSION) != JOURNAL_VERSION:
                raise InputError(f"{path}, line {number}: a later release wrote it; upgrade")
            entries.append(msgspec.convert(fields, JournalEntry))
        except (msgspec.DecodeError, UnicodeDecodeError, RecursionError) as error:
            raise InputError(f"{path}, line {number}: not a journal entry: {error}") from None
    return entries
