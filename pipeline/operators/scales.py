"""The scales on which an instrument's changes are measured, as its settings choose them."""

from typing import NamedTuple, Self

import numpy as np

from pipeline.compiled import Array
from pipeline.settings import Settings
from pipeline.ticks.accepted import middle


class Scale(NamedTuple):
    """A price changes by ratios. A rate or points, which may be negative, by differences."""

    is_logarithmic: bool
    has_weekends: bool

    @classmethod
    def of(cls, settings: Settings, instrument: str) -> Self:
        own = settings.for_instrument(instrument)
        return cls(own.moves_by_ratios, own.calendar != "continuous")

    def prices(self, ticks: Array) -> Array:
        """One price for each ACCEPTED tick."""
        return middle(ticks, self.is_logarithmic)

    def x(self, prices: Array) -> Array:
        """The series whose differences are returns."""
        with np.errstate(all="ignore"):
            return np.log(prices) if self.is_logarithmic else prices
