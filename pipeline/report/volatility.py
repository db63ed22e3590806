"""The plot and the summary of `olsen volatility`."""

from collections.abc import Iterable, Iterator

import polars as pl

from pipeline.report.figures import BLUE, GREEN, PALE, figure, trace, with_breaks
from pipeline.report.page import Section, plots_page
from pipeline.report.text import columns

MAX_SHOWN = 12

_POINTS = 3000
_MILLISECOND = 10**6
_TIME = "time (UTC)"


class Curve:
    """The last row of each step of time. The step doubles whenever there are too many."""

    def __init__(self, rows: pl.DataFrame) -> None:
        self.rows, self.count, self._step = rows.clear(), 0, _MILLISECOND

    def add(self, rows: pl.DataFrame) -> None:
        self.count += rows.height
        self.rows = pl.concat([self.rows, rows])
        while True:
            step = pl.col("time").to_physical() // self._step
            self.rows = self.rows.filter(step.ne_missing(step.shift(-1)))
            if self.rows.height <= _POINTS:
                return
            self._step *= 2


class Curves:
    """The first few instruments and portfolios among the rows that pass through `watch`."""

    def __init__(self) -> None:
        self._curves: dict[str, dict[str, Curve]] = {"instrument": {}, "portfolio": {}}
        self._has_more = False

    def watch(self, batches: Iterable[pl.DataFrame], key: str) -> Iterator[pl.DataFrame]:
        """Pass batches on. `key` is "instrument" or "portfolio"."""
        curves = self._curves[key]
        for batch in batches:
            names = batch[key].unique(maintain_order=True)
            for name in names.head(2 * MAX_SHOWN):
                if name not in curves and len(curves) < MAX_SHOWN:
                    curves[name] = Curve(batch)
            self._has_more |= not names.is_in(list(curves)).all()
            for name, curve in curves.items():
                curve.add(batch.filter(pl.col(key) == name))
            yield batch

    def summary(self) -> Iterator[str]:
        """The last reading of each."""
        if not self._curves["instrument"]:
            yield "No tick was accepted."
        for key, field, shape in (
            ("instrument", "volatility", "{:.6f}"),
            ("portfolio", "value_at_risk", "{:,.2f}"),
        ):
            rows: list[tuple[object, ...]] = [(key, "ticks", f"last {field}", "")]
            for name, curve in self._curves[key].items():
                value, is_warming_up = curve.rows.select(field, "warming_up").row(-1)
                text = "none" if value is None else shape.format(value)
                remark = "warming up" if is_warming_up else ""
                rows.append((name, f"{curve.count:,}", text, remark))
            yield from (line.rstrip() for line in columns(rows) if len(rows) > 1)
        if self._has_more:
            yield f"  Only the first {MAX_SHOWN} are shown here. The output has them all."

    def page(self, title: str) -> bytes:
        legend = (
            "The volatility of one working day's return, tick by tick and as "
            "RiskMetrics takes it from one price a day. A pale line is still warming up."
        )
        if self._has_more:
            legend += f" Only the first {MAX_SHOWN} instruments are shown."
        sections: dict[str, Section] = {"What is shown": legend}
        for name, curve in self._curves["portfolio"].items():
            lines = _warming(curve.rows, "value_at_risk", "value at risk")
            sections[f"{name}: value at risk"] = figure(lines, _TIME, "loss over one working day")
        for name, curve in self._curves["instrument"].items():
            rows, axis = with_breaks(curve.rows), _volatility_axis(curve.rows)
            daily = trace("daily RiskMetrics", rows["time"], rows["daily_volatility"], GREEN)
            lines = [*_warming(curve.rows, "volatility", "tick by tick"), daily]
            sections[f"{name}: volatility"] = figure(lines, _TIME, "daily volatility", yaxis=axis)
            price = trace("price", rows["time"], rows["price"], BLUE)
            sections[f"{name}: price"] = figure([price], _TIME, "price", showlegend=False)
        return plots_page(f"Volatility of {title}", sections)


def _warming(rows: pl.DataFrame, field: str, name: str) -> list[dict[str, object]]:
    warm, cold = (with_breaks(rows.filter(warming_up=each)) for each in (False, True))
    return [
        trace("warming up", cold["time"], cold[field], PALE),
        trace(name, warm["time"], warm[field], BLUE),
    ]


def _volatility_axis(rows: pl.DataFrame) -> dict[str, object]:
    """An axis that ignores the first readings, which rest on few ticks and may be far too high."""
    tops = [rows["volatility"][rows.height // 20 :].max(), rows["daily_volatility"].max()]
    top = max((top for top in tops if isinstance(top, float)), default=0.0)
    return {"range": [0, 1.1 * top]} if top else {}
