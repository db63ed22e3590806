"""Artificial quotes for a sparse instrument (section 8.4).

A sparse instrument's earlier quotes are too old to say much. So before each of its ticks they are
carried forward by the move that denser instruments imply, through a triangle or a moving
covariance. Thus made current, they lend or take trust as any quote does, and the noise that the
filter learns is only what the sources cannot explain. They get no verdict.
"""

import itertools
import math
from collections import Counter
from collections.abc import Sequence

import numpy as np

from pipeline.compiled import Array, Record, kernel
from pipeline.errors import InputError
from pipeline.olsen.core.domain import is_in_domain, transform
from pipeline.olsen.core.noise import relearn
from pipeline.olsen.core.splitting import value_lanes
from pipeline.settings.filter import MAX_SOURCES, FilterSettings
from pipeline.ticks.pairs import currencies
from pipeline.ticks.records import NO_TIME

LINK = np.dtype(
    [
        ("count", "i4"),
        ("signature", "u4"),  # of the sources' names and signs
        ("slots", "i4", MAX_SOURCES),  # -1 until a source has had a tick
        ("signs", "i4", MAX_SOURCES),  # in a triangle; all 0 for the covariance
    ],
    align=True,
)

_SWEEPS = 5  # of Gauss-Seidel per tick, which start from the last solution
_RIDGE = 1.001


@kernel
def carry_forward(
    states: Array, places: Array, link: Record, tick: Record, settings: Record
) -> None:
    """Bring the quotes in the tick's windows up to its time."""
    state = states[places[tick.slot]]
    implied = state.implied
    implied.is_usable, implied.shift = False, 0.0
    if tick.time == NO_TIME or (state.stamps.ticks_at_latest and tick.time < state.stamps.latest):
        return
    move, was_current = _own_move(state, tick), implied.is_current
    implied.is_current = True
    for k in range(link.count):
        implied.is_current &= not math.isnan(
            _level(states, places, link.slots[k], tick.time, settings)
        )
    if implied.is_current and implied.has_levels:
        shift = (
            _follow_sources(states, places, link, implied, tick.time, settings) - implied.guessed
        )
        implied.guessed = 0.0
    else:
        shift = _guess(implied, move, settings)
        implied.guessed += shift
        if implied.is_current:
            _follow_sources(states, places, link, implied, tick.time, settings)
            implied.has_levels, implied.guessed = True, 0.0
    implied.is_usable = was_current and implied.is_current and not math.isnan(move)
    implied.own_move, implied.shift = (0.0 if math.isnan(move) else move), shift
    implied.total_shift += shift
    for lane in range(value_lanes(state.is_bar)):
        window = state.windows[lane]
        for j in range(window.first, window.end):
            window.quotes[j].x += shift
        window.market += shift
        window.last_valid.x += shift


@kernel
def learn_covariance(state: Record, link: Record, settings: Record) -> None:
    """Regress an accepted tick's move on those of the sources."""
    implied, sources = state.implied, link.count
    if not implied.is_usable:
        return
    implied.ticks += 1
    weight, move = 1 / min(implied.ticks, settings.covariance_ticks), implied.own_move
    implied.variance += weight * (move**2 - implied.variance)
    implied.unexplained += weight * ((move - implied.shift) ** 2 - implied.unexplained)
    for i in range(sources):
        implied.with_own[i] += weight * (implied.moves[i] * move - implied.with_own[i])
        for j in range(sources):
            product = implied.moves[i] * implied.moves[j]
            implied.covariance[i, j] += weight * (product - implied.covariance[i, j])
    if implied.ticks < settings.start_quotes:
        return
    if implied.ticks == 2 * settings.start_quotes and not link.signs[0]:
        for lane in range(value_lanes(state.is_bar)):  # what they learned was the whole move
            relearn(state.windows[lane].statistics)
    for _ in range(_SWEEPS):
        for i in range(sources):
            rest = implied.with_own[i]
            for j in range(sources):
                if j != i:
                    rest -= implied.covariance[i, j] * implied.betas[j]
            if implied.covariance[i, i] > 0:
                implied.betas[i] = rest / (_RIDGE * implied.covariance[i, i])


@kernel
def _follow_sources(
    states: Array, places: Array, link: Record, implied: Record, time: int, settings: Record
) -> float:
    """The move that the sources imply since they were last current."""
    shift = 0.0
    for k in range(link.count):
        level = _level(states, places, link.slots[k], time, settings)
        implied.moves[k], implied.levels[k] = level - implied.levels[k], level
        shift += (link.signs[k] if link.signs[k] else implied.betas[k]) * implied.moves[k]
    return shift


@kernel
def _guess(implied: Record, move: float, settings: Record) -> float:
    """The shift while a source is silent. It excuses any move that is usual for the instrument."""
    if move**2 < settings.tolerance**2 * settings.noise_fast_weight * implied.variance:
        return move * (1 - min(math.sqrt(implied.unexplained / implied.variance), 1.0))
    return 0.0


@kernel
def _level(states: Array, places: Array, slot: int, time: int, settings: Record) -> float:
    """A source's middle x, or NaN if it is unknown or silent, or its latest quote is in doubt."""
    if slot < 0:
        return math.nan
    source = states[places[slot]]
    if abs(float(time) - float(source.stamps.latest)) > settings.source_seconds * 1e9:
        return math.nan
    total, count = 0.0, 0
    for lane in range(value_lanes(source.is_bar)):
        window = source.windows[lane]
        if window.end > 0:
            total += window.market if window.quotes[window.end - 1].trust >= 0 else math.nan
            count += 1
    return total / count


@kernel
def _own_move(state: Record, tick: Record) -> float:
    """The tick's mean distance from its market, in x, or NaN."""
    total, count = 0.0, 0
    for lane in range(value_lanes(state.is_bar)):
        if state.windows[lane].end > 0 and is_in_domain(tick.values[lane], state.domain):
            total += transform(tick.values[lane], state.domain) - state.windows[lane].market
            count += 1
    return total / count


def sources_of(name: str, settings: FilterSettings) -> dict[str, int]:
    """Each source with its sign in the triangle, or with 0 if the covariance is used.

    >>> sources_of("EURGBP", FilterSettings(sources=("EURUSD", "GBPUSD")))
    {'EURUSD': 1, 'GBPUSD': -1}
    """
    sources = [source for source in dict.fromkeys(settings.sources) if source != name]
    is_product = settings.moves_by_ratios and not settings.lower_limit
    signs = _triangle(name, sources) if is_product and settings.use_triangle else None
    return dict(zip(sources, signs or [0] * len(sources), strict=True))


def _triangle(name: str, sources: Sequence[str]) -> tuple[int, ...] | None:
    """The powers of the sources' prices whose product is this pair's."""
    try:
        ends = [currencies(pair) for pair in (name, *sources)]
    except InputError:
        return None
    for signs in itertools.product((1, -1), repeat=len(sources)):
        balance: Counter[str] = Counter()
        for (first, second), sign in zip(ends, (-1, *signs), strict=True):
            balance[first] += sign
            balance[second] -= sign
        if not any(balance.values()):
            return signs
    return None
