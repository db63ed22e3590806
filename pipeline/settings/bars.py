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
    """Globs of the instruments whose bars a worker writes. With none, it writes no bars."""

    length: str = "5m"
    """The length of a bar, from "1s" to "1d"."""

    method: Literal["garch", "realised"] = "garch"
    """Which volatility standardises the returns."""

    gap_minutes: Annotated[float, Meta(ge=0, le=1e6)] = 30.0
    """A return across a longer pause is marked as `gap`. A shorter pause is bridged."""

    revise_hours: Annotated[float, Meta(ge=0, le=1e4)] = 24.0
    """For how long a worker keeps a bar's ticks, so that it can follow an amendment to one."""

    pattern_zone: str | None = None
    """The zone whose clock the days and the daily pattern follow: an exchange's own, or UTC."""

    pattern_returns: Annotated[int, Meta(ge=1, le=10**6)] = 100
    """A time of day that has fewer returns is pooled with its neighbours."""

    fit_limit: Deviations = 5.0
    """A return of more deviations is kept out of the fit of the pattern and of GARCH."""

    extreme: Deviations = 2.5
    """A return of more deviations starts a cluster. This is the paper's u."""

    calm_share: Annotated[float, Meta(gt=0, le=1)] = 0.75
    """A cluster can end once GARCH volatility is below this quantile. This is the paper's c."""

    neighbours: Annotated[int, Meta(ge=3, le=500)] = 20
    """For the MAD test, a shorter cluster is filled up to so many bars."""

    threshold: Deviations = 4.0
    """A return that lies more deviations from its cluster's median is an outlier."""

    mad_floor: Annotated[float, Meta(ge=0, le=100)] = 1.0
    """The least deviation of a cluster, as a share of the whole sample's."""

    least_returns: Annotated[int, Meta(ge=30, le=10**6)] = 100
    """There is no model until so many returns have differed from 0."""

    window_returns: Annotated[int, Meta(ge=30, le=10**6)] = 20_000
    """A fit on the past alone uses at most so many returns."""

    def __post_init__(self) -> None:
        if not nanoseconds("1s") <= nanoseconds(self.length) <= nanoseconds("1d"):
            raise ValueError(f"length is {self.length}; a bar lasts from 1s to 1d")
        if self.window_returns < self.least_returns:
            raise ValueError("window_returns must not be below least_returns")
        zone = self.pattern_zone
        if zone not in (None, "UTC") and zone not in zoneinfo.available_timezones():
            raise ValueError(f"pattern_zone is {zone!r}; give one like Europe/Zurich")
