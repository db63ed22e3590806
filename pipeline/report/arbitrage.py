"""A page of each pair's quotes, fair price and mispriced ticks."""

import html
from typing import Any

import polars as pl

from pipeline.report.figures import extremes
from pipeline.report.page import Section, plots_page

_BUCKETS = 4000  # a line is drawn through the extremes of this many stretches
_MOST_EVENTS = 2000  # on one plot, the largest
_LISTED_EVENTS = 30


def arbitrage_page(title: str, pairs: tuple[str, ...], ticks: pl.DataFrame) -> bytes:
    """`ticks` are the rows that `olsen arbitrage` writes."""
    quoted = []
    if "bid" in ticks and "ask" in ticks:
        quoted.append((pl.col("bid") * pl.col("ask")).sqrt())
    if "price" in ticks:
        quoted.append(pl.col("price"))
    ticks = ticks.drop_nulls("measure").with_columns(quoted=pl.coalesce(quoted)).sort("time")
    events = ticks.filter("mispriced").sort("size_bp", descending=True)
    # `fair` has taken the tick in, and may have followed it. The size is against the other legs.
    is_dear = (", " + pl.col("legs") + ",").str.contains(
        ", sell " + pl.col("instrument") + ",", literal=True
    )
    gap = pl.when(is_dear).then(pl.col("size_bp")).otherwise(-pl.col("size_bp")) / 1e4
    events = events.with_columns(implied=pl.col("quoted") * (-gap).exp())

    sections: dict[str, Section] = {
        "What is shown": "Each pair's quotes and its fair price, in UTC. A tick is mispriced if it "
        "surprises the filter and the other pairs' latest quotes disagree with it too. "
        "The implied price is what those quotes gave for the pair when the tick came."
    }
    for pair in pairs:
        own, flagged = (each.filter(pl.col("instrument") == pair) for each in (ticks, events))
        lines = [_line(own, "quoted", "#9db8d6"), _line(own, "fair", "#1f3f66")]
        sections[pair] = {"data": [*lines, _marks(flagged, "quoted", "mispriced", "#d1323b")]}
    is_tradable = pl.col("tradable")
    sections["Size of the mispricings"] = {
        "data": [
            _marks(events.filter(~is_tradable), "size_bp", "not shown to be tradable", "#7d8894"),
            _marks(events.filter(is_tradable), "size_bp", "tradable", "#d1323b"),
        ],
        "layout": {"yaxis": {"title": {"text": "basis points"}}, "showlegend": True},
    }
    columns = "time", "instrument", "quoted", "implied", "measure", "size_bp", "profit_bp", "legs"
    sections["The largest"] = events.head(_LISTED_EVENTS).select(columns)
    return plots_page(f"Arbitrage in {title}", sections)


def _line(ticks: pl.DataFrame, name: str, colour: str) -> dict[str, Any]:
    ticks = extremes(ticks.select("time", name), name, _BUCKETS)
    return _trace(ticks, name, name) | {"mode": "lines", "line": {"color": colour, "width": 1}}


def _marks(events: pl.DataFrame, name: str, label: str, colour: str) -> dict[str, Any]:
    events = events.head(_MOST_EVENTS)
    look = {"mode": "markers", "marker": {"color": colour, "size": 6}}
    return _trace(events, name, label) | look | {"text": list(map(html.escape, events["legs"]))}


def _trace(ticks: pl.DataFrame, name: str, label: str) -> dict[str, Any]:
    times = ticks["time"].dt.to_string("%Y-%m-%d %H:%M:%S%.3f")
    return {"type": "scatter", "name": label, "x": times.to_list(), "y": ticks[name].to_list()}
