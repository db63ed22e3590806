"""The fields that a verdict adds to its tick. Every kind of result takes them from this list."""

from collections.abc import Collection, Iterator
from typing import Literal, NamedTuple

from pipeline.ticks.records import (
    ASK,
    BAR_LANES,
    BID,
    CORRECTIONS,
    QUOTE_LANES,
    REASONS,
    SPREAD,
    Records,
)


class Field(NamedTuple):
    """One field of a result."""

    name: str
    type: Literal["string", "long", "time", "double", "boolean"]
    is_optional: bool = False
    words: tuple[str, ...] = ()  # for which its codes in a VERDICT record stand


LANE_OF = QUOTE_LANES | BAR_LANES
_PART_LANES = {"bid_credibility": BID, "ask_credibility": ASK, "spread_credibility": SPREAD}

VERDICT_FIELDS = (
    *(Field(f"raw_{price}", "double", is_optional=True) for price in LANE_OF),
    Field("accepted", "boolean"),
    Field("credibility", "double"),
    *(Field(name, "double", is_optional=True) for name in _PART_LANES),
    Field("reason", "string", words=REASONS),
    Field("correction", "string", words=CORRECTIONS),
    Field("warming_up", "boolean"),
    Field("decided_at", "time", is_optional=True),
    Field("seq", "long"),
)
"""In the order in which results have them. The Avro and Protobuf schemas number them by it."""

VERDICT_NAMES = tuple(field.name for field in VERDICT_FIELDS)


def verdict_columns(
    verdicts: Records, prices: Collection[str], *, is_final: bool
) -> Iterator[tuple[Field, Records]]:
    """The fields that ticks with these `prices` get, each with its values in VERDICT records.

    The raw prices are left to the caller, who has the ticks.
    """
    is_quote = "bid" in prices or "ask" in prices
    for field in VERDICT_FIELDS:
        if field.name in _PART_LANES:
            if is_quote:
                yield field, verdicts["parts"][:, _PART_LANES[field.name]]
        elif field.name == "decided_at":
            if is_final:
                yield field, verdicts["decided_at"]
        elif not field.name.startswith("raw_"):
            yield field, verdicts[field.name]
