"""The `[bars]` table. A deviation is a standard deviation, measured robustly."""

import zoneinfo
from typing import Annotated, Literal

from msgspec import Meta

from pipeline.settings.durations import nanoseconds
from pipeline.settings.section import Section

Deviations = Annotated[float, Meta(ge=1, le=1e9)]


class BarSettings(Section, frozen=True):
    """How bars are made and judged."""

    publish: tuple[str, ...] = ()
    """Globs of the instruments whose bars a worker writes. None leaves the agent off."""

    length: str = "5m"
    method: Literal["garch", "realised"] = "garch"  # the volatility that standardises
    gap_minutes: Annotated[float, Meta(ge=0, le=1e6)] = 30.0  # no return over more is judged

    pattern_zone: str = "UTC"  # whose clock the daily pattern follows
    pattern_returns: Annotated[int, Meta(ge=1, le=10**6)] = 100  # times of day pool to have these
    fit_limit: Deviations = 5.0  # a larger return does not mislead the pattern or GARCH

    extreme: Deviations = 2.5  # u: a larger return starts a cluster
    calm_share: Annotated[float, Meta(gt=0, le=1)] = 0.75  # c, as a quantile of the volatility
    neighbours: Annotated[int, Meta(ge=3, le=500)] = 20  # bars that a short cluster is filled up to
    threshold: Deviations = 4.0  # of the MAD test
    mad_floor: Annotated[float, Meta(ge=0, le=100)] = 1.0  # a cluster's least deviation

    least_returns: Annotated[int, Meta(ge=30, le=10**6)] = 100  # before a model is fitted
    window_returns: Annotated[int, Meta(ge=30, le=10**6)] = 20_000  # in a fit on the past alone

    def __post_init__(self) -> None:
        if not nanoseconds("1s") <= nanoseconds(self.length) <= nanoseconds("1d"):
            raise ValueError(f"length is {self.length}; a bar lasts from 1s to 1d")
        if self.window_returns < self.least_returns:
            raise ValueError("window_returns must not be below least_returns")
        if self.pattern_zone != "UTC" and self.pattern_zone not in zoneinfo.available_timezones():
            raise ValueError(f"pattern_zone is {self.pattern_zone!r}; give one like Europe/Zurich")
