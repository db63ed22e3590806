"""The messages that are neither ticks nor verdicts. All are JSON, as `schemas/` describes."""

from typing import Any, Literal

import msgspec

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
]

JOURNAL_VERSION = 1


class ControlMessage(msgspec.Struct, omit_defaults=True, forbid_unknown_fields=True):
    """An instruction to the filters of the partition that it is written to."""

    instrument: str
    """A name or, except to load, a glob."""

    action: Action | Literal["load"]
    factor: float | None = None
    level: float | None = None
    checkpoint: bytes | None = None
    after: dict[str, int] = {}
    """By raw topic, the offset before which all ticks come first."""

    def __post_init__(self) -> None:
        if (self.action == "load") != (self.checkpoint is not None):
            raise ValueError("a checkpoint belongs to the action load, and load needs one")
        if self.action != "load":
            Control(self.action, self.factor, self.level)


class JournalEntry(msgspec.Struct, omit_defaults=True, tag_field="version", tag=JOURNAL_VERSION):
    """Something other than a tick that changed a filter, just before verdict `seq`."""

    instrument: str
    seq: int
    action: Action | Literal["load", "settings"]
    cause: Literal["control", "idle", "until", "restart"] | None = None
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


class Alert(msgspec.Struct):
    """Something that a person should look at."""

    instrument: str | None
    """None if it concerns a whole partition."""

    kind: AlertKind
    raised_at: str
    seq: int | None
    """Of the verdict that set it off, if one did."""

    detail: str


class Sighting(msgspec.Struct):
    """An instrument's first appearance on a partition."""

    instrument: str
    partition: int


Message = ControlMessage | JournalEntry | Stats | Alert | Sighting


def as_record(message: Message) -> Outgoing:
    """A message with its instrument as the key.

    >>> as_record(ControlMessage("EURUSD", "reset"))
    (b'EURUSD', b'{"instrument":"EURUSD","action":"reset"}', None)
    """
    key = None if message.instrument is None else message.instrument.encode()
    return key, msgspec.json.encode(message), None
