"""One instrument's verdicts as a Plotly figure."""

import html
from typing import TYPE_CHECKING

import polars as pl

from pipeline.report.explanation import MEANINGS
from pipeline.report.figures import (
    BLUE,
    GREEN,
    GREY,
    PALE,
    RED,
    extremes,
    figure,
    trace,
    with_breaks,
)
from pipeline.ticks.records import QUOTE_LANES

if TYPE_CHECKING:
    from plotly.graph_objects import Figure

_BUCKETS = 5000  # a long line is drawn through the extremes of so many
_MAX_MARKS = 20_000
_ORANGE = "#e08a00"


def verdict_figure(verdicts: pl.DataFrame) -> "Figure":
    """The accepted prices as lines. A rejected one that is off the scale sits on its edge."""
    from plotly.graph_objects import Figure  # slow to load

    lanes = [name for name in (*QUOTE_LANES, "high", "low", "close") if name in verdicts.columns]
    accepted, traces = verdicts.filter("accepted"), []
    for lane, colour in zip(lanes, (BLUE, PALE, GREEN, GREY), strict=False):
        rows = with_breaks(extremes(accepted.select("time", lane).drop_nulls(), lane, _BUCKETS))
        traces.append(trace(lane, rows["time"], rows[lane], colour))
    prices = accepted.select(lanes).unpivot()["value"].drop_nulls().to_numpy()
    low, high = (prices.min(), prices.max()) if len(prices) else (-1e300, 1e300)
    room = max((high - low) / 2, abs(high) / 500)

    # A misdated tick is shown where it came, or it would stretch the axis.
    sound = pl.when("accepted").then("time")
    is_misdated = (pl.col("reason") == "time_reversal") | pl.col("time").is_null()
    shown_at = pl.when(is_misdated).then(sound.forward_fill().backward_fill()).otherwise("time")
    marked = verdicts.with_columns(time=shown_at)
    for name, colour, which in (
        ("rejected", RED, ~pl.col("accepted")),
        ("corrected", _ORANGE, pl.col("correction") != "none"),
    ):
        rows = marked.filter(which)
        rows = rows.gather_every(rows.height // _MAX_MARKS + 1)
        raw = [f"raw_{lane}" for lane in lanes]
        points = rows.unpivot(raw, index=["time", "seq", "reason", "correction"]).drop_nulls(
            "value"
        )
        texts = [
            html.escape(
                f"{lane} {value}, seq {seq}: {MEANINGS.get(reason, f'{correction} correction')}"
            )
            for _, seq, reason, correction, lane, value in points.iter_rows()
        ]
        values = points["value"].clip(low - room, high + room)
        traces.append(trace(name, points["time"], values, colour, "markers", hovertext=texts))
    title = {"text": html.escape(verdicts["instrument"][0])}
    return Figure(figure(traces, "time (UTC)", "price", title=title, template="plotly_white"))
