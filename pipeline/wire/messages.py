"""The messages that are neither ticks nor verdicts. All are JSON, as `schemas/` describes."""

from typing import Any, Literal

import msgspec

from pipeline.errors import InputError
from pipeline.ticks.controls import Action, Control
from pipeline.wire.records import Outgoing

AlertKind = Literal[
    "rejection_run",
    "rejection_rate",
    "silent",
    "frozen",
    "scale",
    "clock_skew",
    "two_partitions",
    "gap",
    "distant_source",
    "settings_mismatch",
    "merge_overflow",
    "origin_away",
    "origin_frozen",
    "origin_silent",
]

JOURNAL_VERSION = 1


class ControlMessage(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """An instruction to the filters of the partition that it is written to."""

    instrument: str
    """A name or, except to load, a glob."""

    action: Action | Literal["load", "drop", "settings"]
    factor: float | None = None
    level: float | None = None
    checkpoint: bytes | None = None
    after: dict[str, int] = {}
    """By TOPIC:PARTITION, the offset before which all ticks come first. TOPIC alone stands for the
    partition that has the control's own number."""

    settings: dict[str, Any] | None = None
    """Laid out as in a settings file. They replace those in force, for all instruments."""

    def __post_init__(self) -> None:
        if (self.action == "load") != (self.checkpoint is not None):
            raise ValueError("a checkpoint belongs to the action load, and load needs one")
        if (self.action == "settings") != (self.settings is not None):
            raise ValueError("settings belong to the action settings, and that action needs them")
        if self.action not in ("load", "drop", "settings"):
            Control(self.action, self.factor, self.level)
        elif self.action != "load" and (self.factor, self.level) != (None, None):
            raise InputError(f"{self.action} takes neither a factor nor a level")


class JournalEntry(msgspec.Struct, omit_defaults=True, tag_field="version", tag=JOURNAL_VERSION):
    """Something other than a tick that changed a filter, just before verdict `seq`."""

    instrument: str
    seq: int
    action: Action | Literal["load", "drop", "settings"]
    cause: Literal["control", "idle", "until", "restart", "expiry"] | None = None
    applied_at: str | None = None
    factor: float | None = None
    level: float | None = None
    checkpoint: bytes | None = None
    settings: dict[str, Any] | None = None
    """Those of the instrument's filter settings that the settings file gives."""

    followers: dict[str, int] = {}
    """The next `seq` of each instrument that has this one among its sources."""


class ModeStats(msgspec.Struct):
    """What the real-time or the historical verdicts said. Counts of 0 are left out."""

    rejected: int
    rejection_rate: float
    reasons: dict[str, int]
    corrections: dict[str, int]


class Stats(msgspec.Struct):
    """Ticks of one instrument in one interval of tick time. Several may share one: add them up."""

    instrument: str
    start: str | None
    end: str | None
    ticks: int
    realtime: ModeStats
    historical: ModeStats


class Alert(msgspec.Struct, omit_defaults=True):
    """Something that a person should look at or, with the kind `cleared`, the end of it.

    The end has a kind of its own, so that a consumer that knows nothing of `clears` does not take
    it for the same alert again.
    """

    instrument: str | None
    """None if it concerns a whole partition."""

    kind: AlertKind | Literal["cleared"]
    raised_at: str
    seq: int | None
    """Of the verdict that set it off, if one did."""

    detail: str
    origin: str | None = None
    """None unless it concerns one origin of the instrument."""

    clears: AlertKind | None = None
    """The kind of the alert that has ended. That one had the same instrument and origin."""


class Assignment(msgspec.Struct, omit_defaults=True):
    """An instrument's first appearance on a partition."""

    instrument: str
    partition: int
    moved: bool = False
    """Whether `olsen repartition` brought it here, with its state."""


class Amendment(msgspec.Struct, omit_defaults=True):
    """A later decision on one tick, by an operator or by the tape. Of several, the last counts."""

    instrument: str
    seq: int
    accepted: bool
    amended_at: str
    time: str | None
    """Of the tick."""

    note: str | None = None
    reason: str | None = None
    """Why the tick is rejected, unless an operator has overruled its verdict."""

    price: float | None = None
    """Of a trade that a correction has replaced."""

    size: float | None = None


Message = ControlMessage | JournalEntry | Stats | Alert | Assignment | Amendment


def as_record(message: Message) -> Outgoing:
    """A message with its instrument as the key.

    >>> as_record(ControlMessage("EURUSD", "reset"))
    (b'EURUSD', b'{"instrument":"EURUSD","action":"reset"}', None)
    """
    key = None if message.instrument is None else message.instrument.encode()
    return key, msgspec.json.encode(message), None
