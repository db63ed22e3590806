"""State files: many instruments' checkpoints in one file."""

import io
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import polars as pl

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.settings import Settings
from pipeline.storage import pack, unpack
from pipeline.storage.atomic import replacing
from pipeline.storage.envelope import NewerFormatError
from pipeline.storage.provenance import Provenance

_KIND = "olsen-state"
_ROWS_FORMAT = b"olsen-rows 1\n"
"""Starts the pending rows. The rest is Arrow IPC, oldest row first."""


@dataclass(frozen=True)
class StateFile:
    """Checkpoints by instrument, and the file cleaner's rows that are still owed a verdict."""

    checkpoints: dict[str, bytes]
    pending: bytes = b""
    made_by: Provenance | None = field(default=None, compare=False)
    offsets: dict[str, int] = field(default_factory=dict)
    """In a worker's dated checkpoint, the next offset of each input of its partition."""

    as_of: float = 0.0
    """There too, the worker's clock. The checkpoint includes what the journal has up to then."""

    last_ticks: dict[str, Array] = field(default_factory=dict, compare=False)
    """Each instrument's last two ticks, by which an input that overlaps the state is known."""

    opening: list[int] = field(default_factory=list)
    """A hash of each first tick of the run that wrote it, by which a repeat of it is known."""

    nameless_file: str | None = None
    """The name of that run's last file, if it named no instrument."""

    notices: dict[str, dict[str, Any]] = field(default_factory=dict, compare=False)
    """By instrument, what cancels and corrections need to reach the rows that wait."""

    before: "StateFile | None" = None
    """The state that this run began with, from which a repeat starts again."""

    @property
    def settings(self) -> Settings | None:
        """The settings of the run that wrote it, if it records them."""
        return self.made_by.settings if self.made_by else None


def read_state(path: str | Path) -> StateFile:
    """Open a state file."""
    try:
        return _from_content(unpack(_KIND, Path(path).read_bytes()))
    except NewerFormatError as error:
        raise InputError(f"{path}: {error}") from None
    except OSError as error:
        raise InputError(f"{path}: cannot read the state: {error.strerror}") from None
    except (ValueError, TypeError, KeyError):
        raise InputError(f"{path} is not a state file, or it is damaged") from None


def write_state(path: str | Path, state: StateFile) -> None:
    """Write a state file so that a crash leaves the old one or the new one, whole."""
    with replacing(path) as file:
        file.write(pack(_KIND, _as_content(state)))


def join_states(states: Mapping[Path, StateFile]) -> StateFile:
    """Several states as one, which records the settings only if all agree on them.

    An instrument's last checkpoint counts. If rows wait for an earlier one, the join is refused.
    """
    if len(states) == 1:
        return next(iter(states.values()))
    checkpoints: dict[str, bytes] = {}
    last_ticks: dict[str, Array] = {}
    notices: dict[str, dict[str, Any]] = {}
    waiting: list[pl.DataFrame] = []
    for path, state in reversed(list(states.items())):
        own = state.checkpoints.keys() - checkpoints.keys()
        if state.pending:
            waiting.append(decode_rows(state.pending))
            at_stake = set(waiting[-1]["instrument"]) - own
            if at_stake:
                raise InputError(
                    f"{path} has waiting rows of {min(at_stake)!r}, which a later file has a "
                    "checkpoint of too; give only one of them"
                )
        checkpoints |= {name: state.checkpoints[name] for name in sorted(own)}
        last_ticks |= {name: ticks for name, ticks in state.last_ticks.items() if name in own}
        notices |= {name: saved for name, saved in state.notices.items() if name in own}
    pending = encode_rows(pl.concat(waiting, how="diagonal_relaxed")) if waiting else b""
    records = [state.made_by for state in states.values() if state.made_by]
    is_agreed = all(each.settings == records[0].settings for each in records)
    made_by = records[0] if records and is_agreed else None
    return StateFile(checkpoints, pending, made_by, last_ticks=last_ticks, notices=notices)


def encode_rows(rows: pl.DataFrame) -> bytes:
    """Rows that wait for their verdicts, as a state's `pending`."""
    return _ROWS_FORMAT + rows.write_ipc(None).getvalue()


def decode_rows(pending: bytes) -> pl.DataFrame:
    """What `encode_rows` was given."""
    if not pending.startswith(_ROWS_FORMAT):
        raise InputError("its waiting rows are in a newer format; upgrade to read them")
    return pl.read_ipc(io.BytesIO(pending.removeprefix(_ROWS_FORMAT)))


def _as_content(state: StateFile) -> dict[str, Any]:
    return vars(state) | {
        "made_by": state.made_by and state.made_by.encode(),
        "before": state.before and _as_content(state.before),
    }


def _from_content(content: dict[str, Any]) -> StateFile:
    optional = ("offsets", "as_of", "last_ticks", "opening", "nameless_file", "notices")
    return StateFile(
        dict(content["checkpoints"]),
        content["pending"],
        Provenance.decode(content.get("made_by")),
        before=_from_content(content["before"]) if content.get("before") else None,
        **{name: content[name] for name in optional if name in content},
    )
