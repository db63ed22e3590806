"""The `[input]` table, and each `[topics.NAME]`: how ticks are laid out in topics and files."""

from typing import Annotated, Literal

from msgspec import Meta

from pipeline.settings.section import Section

Value = str | int | float | bool
MAX_PRICE_UNIT = 1e18


class InputSettings(Section, frozen=True):
    """Your name or dotted path for each field. If none is set, its usual names are tried."""

    topics: tuple[str, ...] = ()
    """The raw topics; by default PREFIX.raw."""

    layout: str | None = None
    """A vendor's layout, such as "histdata-bars", or "none". By default it is recognised."""

    time: str | None = None
    """The time. "DATE+TIME" joins several fields."""

    instrument: str | None = None
    """In Kafka, naming this field takes the instrument from it and not from the record's key."""

    bid: str | None = None
    """A quote's bid."""

    ask: str | None = None
    """A quote's ask."""

    price: str | None = None
    """A trade's price, or any single value."""

    origin: str | None = None
    """The venue or the contributor."""

    open: str | None = None
    """A bar's first price."""

    high: str | None = None
    """A bar's highest price."""

    low: str | None = None
    """A bar's lowest price."""

    close: str | None = None
    """A bar's last price."""

    size: str | None = None
    """The size of a trade, or the volume of a bar."""

    conditions: str | None = None
    """A trade's sale conditions, for the rules."""

    cancel_flag: str | None = None
    """The flag that says whether a trade was cancelled or corrected, for the rules."""

    trade_id: str | None = None
    """The id by which a trade that is sent twice is known."""

    time_unit: Literal["s", "ms", "us", "ns"] | None = None
    """The unit of epoch numbers; by default each number's size tells."""

    time_zone: str | None = None
    """The zone of times that name none; by default the vendor's, or else UTC."""

    time_format: str | None = None
    """Of times that are text, such as "%d/%m/%Y %H:%M"; by default their shape tells."""

    price_unit: Annotated[float, Meta(gt=0, le=MAX_PRICE_UNIT)] | None = None
    """What a price of 1 stands for, such as 1e-9 in fixed point."""

    decimal_mark: Literal[".", ","] | None = None
    """Of prices that are text. By default a file's is guessed, and elsewhere it is the point."""

    ticks: str | None = None
    """In Kafka, the dotted path at which a record holds its tick or its list of ticks."""

    only: dict[str, Value | list[Value]] = {}  # noqa: RUF012 - msgspec copies a default
    """In Kafka, a message is skipped unless each of these fields has one of its values."""

    skip: dict[str, Value | list[Value]] = {}  # noqa: RUF012
    """In Kafka, a message is skipped if one of these fields has one of its values."""

    key_field: str | None = None
    """In Kafka, the field that names the instrument in a key that has several."""

    time_from_record: bool = False
    """In Kafka, a tick that has no time takes its record's time stamp."""
