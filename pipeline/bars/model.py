"""Fitting a model to returns, and judging returns by it."""

from typing import Literal, NamedTuple, Self

import numpy as np

from pipeline.bars.clusters import find_clusters, mad_scores, neighbourhoods
from pipeline.bars.returns import Market, Returns
from pipeline.bars.seasonal import fit_pattern, seasonal_factors
from pipeline.bars.volatility import (
    Garch,
    deviation,
    fit_garch,
    garch_volatility,
    local_deviation,
    realised_volatility,
    trailing_volatility,
)
from pipeline.compiled import Array

Method = Literal["raw", "realised", "garch"]
"""What is tested: returns as they are, or standardised in one of the two ways."""

JUDGEMENT = np.dtype(
    [
        ("seasonal", "f8"),
        ("volatility", "f8"),
        ("standardised", "f8"),
        ("in_cluster", "?"),
        ("is_outlier", "?"),
    ],
    align=True,
)

_PASSES = 3
_GROSS = 4  # times `fit_limit`: a return that is left out before there is a pattern to go by


def unjudged(count: int) -> Array:
    """The JUDGEMENT of returns that there is no model for."""
    return np.repeat(np.array([(np.nan, np.nan, np.nan, False, False)], JUDGEMENT), count)


class Model(NamedTuple):
    """The daily pattern, and GARCH(1,1) of the returns that have been divided by it."""

    market: Market
    pattern: Array
    garch: Garch

    @classmethod
    def fit(cls, market: Market, returns: Returns) -> Self | None:
        """Fit returns that all have a span. Returns None if too few of them differ from 0.

        An outlier would raise its time of day's factor until it looked normal, and would pull
        GARCH's parameters. So each pass leaves out what the pass before found too large.
        """
        settings, sizes = market.settings, np.abs(returns.value)
        if np.count_nonzero(sizes) < settings.least_returns:
            return None
        is_usable = sizes <= _GROSS * settings.fit_limit * deviation(sizes, settings.fit_limit)
        is_usable &= sizes <= settings.fit_limit * local_deviation(sizes, is_usable)
        for _ in range(_PASSES):
            pattern = fit_pattern(returns.rows(is_usable), market.slots, settings.pattern_returns)
            filtered = returns.value / seasonal_factors(pattern, returns)
            local = local_deviation(filtered, is_usable)
            is_usable = np.abs(filtered) <= settings.fit_limit * local
        tamed = np.where(is_usable, filtered, np.copysign(local, filtered))
        return cls(market, pattern, fit_garch(tamed))

    def judge(self, returns: Returns, method: Method, fitted: int | None = None) -> Array:
        """A JUDGEMENT of each return, with hindsight.

        With `fitted`, only so many returns lie in the model's past, and those after them are
        judged, each by nothing later than itself.
        """
        settings, judged = self.market.settings, unjudged(len(returns.value))
        seasonal = seasonal_factors(self.pattern, returns)
        filtered = returns.value / seasonal
        sigma = garch_volatility(filtered, self.garch, float(settings.fit_limit))
        if method == "garch":
            volatility = sigma
        elif method == "raw":
            volatility = 1 / seasonal
        elif fitted is None:
            volatility = realised_volatility(filtered, returns.day)
        else:
            volatility = trailing_volatility(filtered, max(self.market.slots, settings.neighbours))
        z = filtered / volatility

        usual = deviation(z[:fitted], settings.fit_limit)
        is_extreme = np.abs(z) > settings.extreme * usual
        is_calm = sigma <= np.quantile(sigma[:fitted], settings.calm_share)
        clusters = find_clusters(is_extreme, is_calm)
        tested = np.flatnonzero(is_extreme)
        tested = tested[tested >= (fitted or 0)]
        near = neighbourhoods(tested, clusters, settings.neighbours, hindsight=fitted is None)
        scores = mad_scores(z, tested, *near, settings.mad_floor * usual)
        judged["is_outlier"][tested] = scores > settings.threshold
        judged["seasonal"], judged["volatility"] = seasonal, volatility
        judged["standardised"], judged["in_cluster"] = z, clusters > 0
        return judged[fitted:]
