"""The scales on which an instrument's changes are measured, as its settings choose them."""

from typing import NamedTuple, Self

import numpy as np

from pipeline.compiled import Array
from pipeline.settings import Settings
from pipeline.ticks.records import FEED_CALENDARS


class Scale(NamedTuple):
    """A price changes by ratios. A rate or points, which may be negative, by differences."""

    is_logarithmic: bool
    calendar: str | None
    """The one that the user has named."""

    @classmethod
    def of(cls, settings: Settings, instrument: str) -> Self:
        globs = settings.globs_for(instrument)
        return cls(settings.for_globs(globs).moves_by_ratios, settings.given_calendar(globs))

    def calendar_at(self, code: int) -> str:
        """The calendar at a tick that has this code. A market is open until it is seen to close."""
        return self.calendar or FEED_CALENDARS[code] or "continuous"

    def x(self, prices: Array) -> Array:
        """The series whose differences are returns."""
        with np.errstate(all="ignore"):
            return np.log(prices) if self.is_logarithmic else prices
