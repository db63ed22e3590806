"""The `[input]` table: how ticks are laid out in a user's own topics and files."""

from typing import Literal

from pipeline.settings.section import Section


class InputSettings(Section, frozen=True):
    """Each field's own name or dotted path. None means the default name, or a guess in a file."""

    topics: tuple[str, ...] = ()
    """The raw topics; by default PREFIX.raw."""

    time: str | None = None
    instrument: str | None = None
    """In Kafka, naming this field takes the instrument from it and not from the record's key."""

    bid: str | None = None
    ask: str | None = None
    price: str | None = None
    origin: str | None = None
    open: str | None = None
    high: str | None = None
    low: str | None = None
    close: str | None = None

    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of epoch numbers; by default each number's size tells."""

    time_zone: str | None = None
    """The zone of times that name none; by default UTC."""
