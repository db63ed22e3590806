"""The report and the summary of `olsen bars`."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from statistics import NormalDist

import numpy as np
import polars as pl

from pipeline.bars.judging import Sample
from pipeline.bars.model import Method, Model
from pipeline.bars.signature import Signature
from pipeline.bars.statistics import METHODS, autocorrelations, discards, distributions, tested
from pipeline.compiled import Array
from pipeline.report.figures import BLUE, GREEN, GREY, RED, Trace, figure, trace
from pipeline.report.page import Section, plots_page

MAX_SHOWN = 6

Tables = Mapping[Method, pl.DataFrame]

_COLOURS = dict(zip(METHODS, (GREY, GREEN, BLUE), strict=True))
_POINTS = 4000
_MOST_LAGS = 2000


class BarSummary:
    """Counts the bars that pass through `watch`."""

    def __init__(self) -> None:
        self._reasons: Counter[str] = Counter()
        self._closed = 0

    def watch(self, tables: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        for table in tables:
            self._reasons.update(dict(table["reason"].value_counts().rows()))
            self._closed += table.filter(~pl.col("market_open")).height
            yield table

    def lines(self, skipped: int) -> Iterator[str]:
        total = self._reasons.total()
        yield f"Bars: {total:,}"
        for reason, meaning in (
            ("false_close", "rejected for a false close"),
            ("false_high", "rejected for a false high"),
            ("false_low", "rejected for a false low"),
            ("outlier", "with an outlying return, which may be a true jump"),
            ("gap", "with no return of one bar, as the first or the first after a gap"),
            ("warming_up", "not judged, for lack of returns to fit a model on"),
        ):
            count = self._reasons[reason]
            if count:
                yield f"  {count:,} {meaning} ({count / total:.2%})"
        if self._closed:
            yield f"  {self._closed:,} while the market is closed, which `market_open` marks"
        if skipped:
            yield f"  Rows left out, as false or with no readable time or close: {skipped:,}"


def bars_page(title: str, studies: list[tuple[Sample, Signature]], past_only: bool) -> bytes:
    """The paper's tables and figures for each instrument."""
    sections: dict[str, Section] = {
        "What is shown": "Returns as they are (raw), and divided by the daily pattern and by "
        "realised or GARCH volatility. The model is fitted on the whole sample, and returns across "
        f"gaps are left out. At most {MAX_SHOWN} instruments are shown."
    }
    if past_only:
        sections["This page uses hindsight"] = (
            "--past-only applies to the table of bars that was written. This page describes one "
            "model of the whole sample, so its outliers may differ from those in the table."
        )
    for sample, signature in studies:
        own = _sections(sample, sample.model, signature) if sample.model else None
        own = own or {"no model": "Too few returns differ from 0. Use shorter bars, or more data."}
        sections |= {f"{sample.instrument}: {heading}": part for heading, part in own.items()}
    return plots_page(f"Bars of {title}", sections)


def _sections(sample: Sample, model: Model, signature: Signature) -> dict[str, Section]:
    tables = {method: sample.table(method) for method in METHODS}
    return {
        "distribution of returns": distributions(tables),
        "discarded returns": discards(tables),
        "GARCH(1,1) of deseasonalised returns": pl.DataFrame([model.garch._asdict()]),
        "returns and outliers": _returns(tables[model.market.settings.method]),
        "daily pattern": _pattern(model),
        "volatility signature": _signature(signature),
        "Q-Q plot": _quantiles(tables),
        "autocorrelation of returns": _correlogram(tables, 30, of_sizes=False),
        "autocorrelation of absolute returns": _correlogram(tables, 3 * model.market.slots, True),
    }


def _returns(table: pl.DataFrame) -> Section:
    """A long series is drawn by the highest and lowest return of each stretch."""
    stretch, value = pl.int_range(pl.len()) * _POINTS // pl.len(), pl.col("return")
    place, is_gap = pl.int_range(pl.len()).over(stretch), pl.col("reason") == "gap"
    kept = table.filter(~pl.col("outlier")).with_columns(pl.when(~is_gap).then(value))
    kept = kept.filter(
        (place == value.arg_max().over(stretch))
        | (place == value.arg_min().over(stretch))
        | (is_gap & (is_gap.cum_sum().over(stretch) == 1))  # which breaks the line
    )
    outliers = table.filter("outlier").top_k(_POINTS, by=value.abs())
    traces = [
        trace("retained", kept["time"], kept["return"], BLUE),
        trace("outliers", outliers["time"], outliers["return"], RED, "markers"),
    ]
    return figure(traces, "time (UTC)", "return")


def _pattern(model: Model) -> Section:
    market = model.market
    slots = np.arange(0, market.slots, -(-market.slots // _POINTS))
    line = trace("while open", slots * market.length / 3.6e12, model.pattern[1, slots], BLUE)
    hours = f"hour of the day ({market.zone()})"
    return figure([line], hours, "usual return", xaxis={"dtick": 2}, yaxis={"rangemode": "tozero"})


def _signature(signature: Signature) -> Section:
    found = signature.volatilities()
    line = trace("realised volatility", list(found), list(found.values()), BLUE, "lines+markers")
    labels = [f"{seconds}s" if seconds < 60 else f"{seconds // 60}m" for seconds in found]
    axis = {"type": "log", "tickvals": list(found), "ticktext": labels}
    return figure(
        [line], "sampling interval", "per 24 hours", xaxis=axis, yaxis={"rangemode": "tozero"}
    )


def _quantiles(tables: Tables) -> Section:
    def points(name: str, values: Array, colour: str) -> Trace:
        """The tails in full, and fewer points towards the middle."""
        count = len(values)
        tail = np.geomspace(1, count / 2 + 1, 200).astype(int) - 1
        ranks = np.unique(np.append(tail, count - 1 - tail))
        normal = [NormalDist().inv_cdf((rank + 0.5) / count) for rank in ranks]
        scaled = (np.sort(values)[ranks] - values.mean()) / (values.std() or np.nan)
        return trace(name, normal, scaled, colour, "markers")

    traces = [points(method, tested(table), _COLOURS[method]) for method, table in tables.items()]
    traces.append(points("garch, retained", tested(tables["garch"], without_outliers=True), RED))
    traces.append(trace("normal", [-4, 4], [-4, 4], "black"))
    return figure(traces, "normal quantile", "sample quantile, in deviations")


def _correlogram(tables: Tables, lags: int, of_sizes: bool) -> Section:
    traces = []
    for method, table in tables.items():
        values = tested(table, without_outliers=True)
        count = min(max(lags, 30), len(values) // 4, _MOST_LAGS)
        found = autocorrelations(np.abs(values) if of_sizes else values, count)
        traces.append(trace(method, np.arange(count) + 1, found, _COLOURS[method]))
    band = 1.96 / np.sqrt(len(values))
    edges = [1, count, None, 1, count], [band, band, None, -band, -band]
    traces.append(trace("95% band of no correlation", *edges, RED))
    return figure(traces, "lag, in bars", "among the retained")
