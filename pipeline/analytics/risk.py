"""Volatility, covariance and value at risk, for data frames and for `olsen volatility`."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any, cast

import msgspec
import numpy as np
import polars as pl

from pipeline.analytics.accepted import frame_source
from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.frames.inputs import Config, Frame, as_settings, like_input
from pipeline.operators.meters import Meters
from pipeline.operators.portfolio import Group, Portfolio
from pipeline.settings import Settings
from pipeline.settings.risk import MAX_POSITIONS, PortfolioSettings
from pipeline.settings.section import validate
from pipeline.ticks.accepted import Accepted, in_time_order, joined

_BATCH = 1 << 17


def volatility(
    frame: Frame,
    *,
    config: Config = None,
    instrument: str | None = None,
    time_format: str | None = None,
) -> Frame:
    """A row for each accepted tick of a pandas or Polars frame, as `olsen volatility` writes it.

    Raw ticks go through the real-time filter first, so nothing uses hindsight.
    """
    settings = as_settings(config)
    meters, source = Meters(settings), frame_source(frame, settings, instrument, time_format)
    rows = map(meters.measure, source.series())
    return cast(Frame, like_input(pl.concat(rows), frame))


def value_at_risk(
    frame: Frame,
    positions: Mapping[str, float] | None = None,
    *,
    config: Config = None,
    time_format: str | None = None,
) -> Frame:
    """A row for each accepted tick of a portfolio's instruments, in time order.

    `positions` is the value held of each instrument. Without it, the settings' portfolios count.
    """
    settings = as_settings(config)
    if positions is not None:
        given = {name: _plain(value) for name, value in dict(positions).items()}
        own = validate({"positions": given}, PortfolioSettings, "value_at_risk")
        settings = msgspec.structs.replace(settings, portfolios={"portfolio": own})
    books = PortfolioTicks(settings)
    for series in frame_source(frame, settings, None, time_format).series():
        books.add(series)
    return cast(Frame, like_input(pl.concat(books.rows()), frame))


def covariance(frame: Frame, *, config: Config = None, time_format: str | None = None) -> Frame:
    """A row for each accepted tick, in time order, and a column `with_NAME` for each instrument.

    It holds the moving covariance of daily returns between that instrument and the tick's own.
    """
    settings = as_settings(config)
    source = frame_source(frame, settings, None, time_format)
    batches = list(source.series())
    names = sorted({name for batch in batches for name, _ in batch.rows_by_instrument()})
    if len(names) > MAX_POSITIONS:
        raise InputError(f"{len(names)} instruments are too many; choose {MAX_POSITIONS} at most")
    ticks = _merged(batch.of(names) for batch in batches)
    rows = Group(settings, names).covariances(ticks)
    columns = {f"with_{name}": rows[:, place].copy() for place, name in enumerate(names)}
    return cast(Frame, like_input(Accepted(names, ticks).beside(columns), frame))


class PortfolioTicks:
    """The settings' portfolios. Their ticks are kept to the end, since files come one by one."""

    def __init__(self, settings: Settings) -> None:
        if not settings.portfolios:
            raise InputError(
                "there is no portfolio; give [portfolios.NAME] positions in the config"
            )
        self._portfolios = {name: Portfolio(settings, name) for name in settings.portfolios}
        self._ticks: dict[str, list[Array]] = {name: [] for name in settings.portfolios}

    def add(self, accepted: Accepted) -> None:
        for name, portfolio in self._portfolios.items():
            self._ticks[name].append(accepted.of(portfolio.names))

    def rows(self) -> Iterator[pl.DataFrame]:
        """Each portfolio's value at risk in turn, in time order."""
        for name, portfolio in self._portfolios.items():
            ticks = _merged(self._ticks.pop(name))
            absent = np.setdiff1d(range(len(portfolio.names)), np.unique(ticks["member"]))
            if len(absent):
                raise InputError(
                    f"portfolio {name!r} holds {portfolio.names[absent[0]]!r}, of which the input "
                    "has no accepted tick; check the name, or add its ticks"
                )
            for start in range(0, len(ticks), _BATCH):
                yield portfolio.measure(ticks[start : start + _BATCH])


def _merged(batches: Iterable[Array]) -> Array:
    ticks = joined(batches)
    return ticks.take(in_time_order(ticks)[0])


def _plain(value: Any) -> Any:
    return value.item() if isinstance(value, np.generic) else value
