"""Incidents: stretches of time in which the whole feed lost far more ticks than usual.

Each interval scores the log-likelihood ratio of its rejections under a raised rate against the
usual one, and a CUSUM finds the stretches in which those scores add up.
"""

import math
from collections.abc import Iterator
from typing import Any

import polars as pl

from pipeline.report.tallies import TOTALS, Histogram

MAX_INCIDENTS = 20

_MAX_INTERVALS = 20_000
_RAISED = 5.0  # times the usual rate
_USUAL_RATES = (1e-4, 0.02)  # a feed that is mostly bad still has a low usual rate
_LEAST_SCORE = 6.0
_FALSE_ALARMS = 0.1  # at most so many in a file whose rejections fall at random
_LONGEST_PAUSE = 30 * 60_000  # ms without a tick; a longer one ends an incident


class Incidents:
    """Finds the incidents in batches of the form that `Tallies` describes."""

    def __init__(self) -> None:
        self._histogram = Histogram(_MAX_INTERVALS, "instrument", "origin", "reason")

    def add(self, batch: pl.DataFrame) -> None:
        """Accepted ticks are only counted, so the memory goes with the rejections."""
        keys = pl.col("instrument", "origin") * (pl.col("reason") > 0)
        counted = batch.select("at", "reason", keys, first="index", last="index")
        self._histogram.add(counted.with_columns(count=pl.lit(1, pl.Int64)))

    def worst(self) -> list[dict[str, Any]]:
        """The incidents with the most rejections, each with its instruments, origins, reasons."""
        rows, count = self._histogram.rows, pl.col("count")
        rejected = rows.filter(pl.col("reason") > 0)
        intervals = rows.group_by("at").agg(
            count.sum(), rejected=(count * (pl.col("reason") > 0)).sum()
        )
        found = sorted(self._stretches(intervals.sort("at")), reverse=True)[:MAX_INCIDENTS]
        incidents = []
        for lost, start, end in found:
            is_within = pl.col("at").is_between(start, end)
            own = rejected.filter(is_within)
            incident = {"start": start, "end": end + self._histogram.interval, "rejected": lost}
            incident["ticks"] = intervals.filter(is_within)["count"].sum()
            for key in ("instrument", "origin", "reason"):
                totals = own.group_by(key).agg(TOTALS).sort(-count, key)
                incident[f"{key}s"] = totals.rows()
            incidents.append(incident)
        return incidents

    def _stretches(self, intervals: pl.DataFrame) -> Iterator[tuple[int, Any, Any]]:
        """The rejections, the first interval and the last of each stretch with a high score."""
        times, ticks, rejected = (intervals[name].to_list() for name in intervals.columns)
        low, high = _USUAL_RATES
        excess = (_RAISED - 1) * min(max(sum(rejected) / max(sum(ticks), 1), low), high)
        pause = max(_LONGEST_PAUSE, 4 * self._histogram.interval)
        # Each rejection may start a stretch, which reaches a score s with a chance below exp(-s).
        least = max(_LEAST_SCORE, math.log(max(sum(rejected), 1) / _FALSE_ALARMS))
        first = peak_at = 0
        score = peak = 0.0
        for at in range(len(times)):
            score += rejected[at] * math.log(_RAISED) - ticks[at] * excess
            if score > peak:
                peak, peak_at = score, at
            is_last = at + 1 == len(times) or times[at + 1] - times[at] > pause
            # Without the second test, a large incident would swallow the smaller ones after it.
            if score <= 0 or score < peak - 3 * _LEAST_SCORE or is_last:
                if peak >= least:
                    yield sum(rejected[first : peak_at + 1]), times[first], times[peak_at]
                first, score, peak = at + 1, 0.0, 0.0
