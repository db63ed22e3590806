"""`pipeline.merge_trades`: one row for the trades that share a stamp."""

from typing import Literal, cast

import polars as pl

from pipeline.analytics.accepted import frame_source
from pipeline.errors import InputError
from pipeline.frames.inputs import Config, Frame, as_settings, like_input
from pipeline.layout.tape import tape_columns
from pipeline.ticks.prices import read_prices


def merge_trades(
    frame: Frame, *, price: Literal["median", "vwap"] = "median", config: Config = None
) -> Frame:
    """A row for each instrument and stamp: `price`, the total `size` and the number of `trades`.

    Only accepted trades count. Raw ticks go through the historical filter first.

    >>> trades = pl.DataFrame({"time": [1.7e9] * 3, "price": [9.0, 9.01, 9.03], "size": [5, 1, 2]})
    >>> merge_trades(trades).select("price", "size", "trades").row(0)
    (9.01, 8, 3)
    """
    if price not in ("median", "vwap"):
        raise InputError(f"price is {price!r}; choose 'median' or 'vwap'")
    source = frame_source(frame, as_settings(config), None, None)
    sizes = tape_columns(source.schema, source.settings.input).get("size", ())
    if "price" not in source.schema or (price == "vwap" and not sizes):
        raise InputError("merge_trades needs trades with a price, and for 'vwap' with a size")
    rows = pl.concat(source.accepted("historical"), how="vertical_relaxed").drop_nulls("price")
    numbers = [
        rows[name] if rows[name].dtype.is_numeric() else read_prices(rows[name], None)
        for name in sizes
    ]
    rows = rows.select("time", "instrument", "price", size=pl.coalesce(*numbers, None))
    own, size = pl.col("price"), pl.col("size")
    merged = rows.group_by("time", "instrument", maintain_order=True).agg(
        price=own.median() if price == "median" else (own * size).sum() / size.sum(),
        size=size.sum() if sizes else None,
        trades=pl.len().cast(pl.Int64),
    )
    return cast(Frame, like_input(merged, frame))
