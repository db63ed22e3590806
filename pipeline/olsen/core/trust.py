"""The trust that a quote earns by its level and by its change from another (sections 4.1 to 4.3).

The level filter judges a spread by its size alone. The change filter judges the move between two
quotes, and their agreement counts for less if one origin sent both.
"""

import math
from typing import NamedTuple

from pipeline.compiled import Record, kernel
from pipeline.olsen.core.noise import usual_squared_move
from pipeline.operators.ema import mean


@kernel
def credibility(trust: float) -> float:
    """Map trust capital, which adds up, onto 0..1 (eq. 4.1)."""
    return 0.5 + trust / (2 * math.sqrt(1 + trust * trust))


@kernel
def trust_capital(credibility: float) -> float:
    """The inverse of `credibility` (eq. 4.2)."""
    return (credibility - 0.5) / math.sqrt(credibility * (1 - credibility))


@kernel
def level_trust(statistics: Record, x: float, widening: float, settings: Record) -> float:
    """T_i0 (eqs. 4.6, 4.8 and 4.9), with the same cap on ξ² as the change filter."""
    if statistics.level.weight == 0:
        return 0.0
    hidden = settings.level_noise * (statistics.level_mean + settings.level_offset)
    deviation = (x - statistics.level_mean) / (settings.level_tolerance * widening)
    if deviation > 0 or x == 0:
        deviation *= settings.high_spread_penalty
    return 1 - min(
        deviation**2 / (mean(statistics.level_variance) + hidden**2), settings.worst_change
    )


class Scale(NamedTuple):
    """What a window expects of moves. Variances are times ξ₀², and time is in usual intervals."""

    at_once: float  # variance between neighbours
    per_quote: float  # added for each valid quote in between
    per_interval: float
    per_gap_interval: float  # added for time beyond `longest` per quote
    longest_gap: float
    density: float
    shortest: float
    longest: float
    per_range: float  # 1 / ν
    worst: float


@kernel
def scale_of(window: Record, widening: float, settings: Record) -> Scale:
    """The terms of eq. 4.20, with the noise from tick to tick added."""
    statistics = window.statistics
    scale = (settings.tolerance * widening) ** 2
    noise = usual_squared_move(window, settings)
    density = statistics.density
    drift = statistics.volatility / density if density > 0 else 0.0
    offset = max(settings.interval_offset, settings.least_offset_days * density)  # eq. 4.17
    reach = settings.spread_interaction_range if window.is_spread else settings.interaction_range
    return Scale(
        at_once=scale * (noise + settings.volatility_weight * drift * offset),
        per_quote=scale * noise * settings.noise_growth,
        per_interval=scale * drift * settings.volatility_weight,
        per_gap_interval=scale * drift * settings.gap_weight,
        longest_gap=settings.longest_gap_days * density,
        density=density,
        shortest=settings.shortest_interval,
        longest=settings.longest_interval,
        per_range=1 / reach,
        worst=settings.worst_change,
    )


@kernel
def distance(usual: Scale, days: float, between: float) -> float:
    """d × Δϑ_corr (eq. 4.19), for quotes with `between` valid ones in between."""
    quotes = between + 1  # eq. 5.31
    return min(usual.longest * quotes, max(usual.shortest * quotes, days * usual.density))


@kernel
def squared_tolerance(usual: Scale, days: float, between: float) -> float:
    """ξ₀² V: the square of the move that neither gives nor takes trust (eqs. 4.11 and 4.20)."""
    intervals = distance(usual, days, between)
    gap = min(max(days * usual.density - intervals, 0.0), usual.longest_gap)
    return (
        usual.at_once
        + usual.per_quote * between
        + usual.per_interval * intervals
        + usual.per_gap_interval * gap
    )


@kernel
def pair_trust(xi_squared: float, ranges: float, independence: float) -> float:
    """T_ij of two quotes that lie `ranges` interaction ranges apart (eqs. 4.13 and 4.14)."""
    trust = (1 - xi_squared * xi_squared) / (1 + xi_squared + ranges * ranges * ranges)
    return trust * (independence if xi_squared < 1 else 1.0)


@kernel
def is_trusted(tick: Record, settings: Record) -> bool:
    """Whether a tick counts as independent even of its own origin's."""
    found = False
    for k in range(settings.trusted_count):
        found |= settings.trusted_origins[k] == tick.origin
    return found


@kernel
def are_independent(quote: Record, other: Record) -> bool:
    """I′: whether two quotes count as coming from different sources."""
    return (quote.origin != other.origin) | quote.is_trusted | other.is_trusted


@kernel
def self_independence(diversity: float, settings: Record) -> float:
    """I for two quotes of one origin: a half if it is the only one, else near 0 (eq. 4.24)."""
    uniformity = (1 - diversity) ** settings.diversity_exponent
    return (settings.diversity_floor + uniformity) / settings.diversity_divisor


@kernel
def learn_diversity(statistics: Record, quote: Record, previous: Record, settings: Record) -> None:
    """Average I′ of valid neighbours in tick time (eq. 4.22)."""
    change = are_independent(quote, previous) - statistics.diversity
    statistics.diversity += change / (1 + settings.diversity_ticks)
