"""The messages that are rows of a table, such as bars and volatility. All are JSON."""

from collections.abc import Iterator
from itertools import repeat

import msgspec
import polars as pl

from pipeline.ticks.times import as_times, format_times
from pipeline.wire.records import Outgoing


class Consolidated(msgspec.Struct, gc=False):
    """An instrument's best bid and ask and its reference price, from this time on."""

    time: str
    instrument: str
    seq: int
    bid: float | None
    ask: float | None
    bid_origin: str | None
    ask_origin: str | None
    price: float | None
    origins: int
    dispersion: float | None


class Volatility(msgspec.Struct, gc=False):
    """An instrument's volatility at one accepted tick."""

    time: str
    instrument: str
    seq: int
    price: float | None
    volatility: float | None
    daily_volatility: float | None
    warming_up: bool


class Risk(msgspec.Struct, gc=False):
    """A portfolio's value at risk at an accepted tick of one of its instruments."""

    time: str
    instrument: str
    seq: int
    portfolio: str
    value_at_risk: float | None
    volatility: float | None
    late: bool
    silent: str | None
    warming_up: bool


class Bar(msgspec.Struct, gc=False):
    """A complete bar, and what its return shows. Of several revisions, the last one counts."""

    time: str
    instrument: str
    open: float
    high: float
    low: float
    close: float
    ticks: int
    market_open: bool
    change: float | None = msgspec.field(name="return")
    seasonal: float | None
    volatility: float | None
    standardised: float | None
    in_cluster: bool
    accepted: bool
    reason: str
    trades: int = 0
    volume: float | None = None
    vwap: float | None = None
    outlier: bool = False
    revision: int = 0


def encode_rows(
    kind: type[Consolidated | Volatility | Risk | Bar], rows: pl.DataFrame, key: str
) -> Iterator[Outgoing]:
    """A record for each row, with the column `key` as its key."""
    names = [field.encode_name for field in msgspec.structs.fields(kind)]
    columns = (
        format_times(as_times(rows[name])) if name == "time" else rows[name].to_list()
        for name in names
    )
    values = map(msgspec.json.encode, map(kind, *columns))
    return zip(rows[key].cast(pl.Binary).to_list(), values, repeat(None))
