"""All the evidence on one value, as the row of figures that the network reads.

The row has the value's own figures, then those from the values before it. In hindsight those from
the values after it follow, and those that compare the two sides.
"""

import math

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.core.domain import is_logarithmic, whole_change
from pipeline.olsen.core.trust import trust_capital
from pipeline.olsen.corrections.amendments import fold_units
from pipeline.olsen.evidence.history import leniency, noise_unit, outward, sample_at
from pipeline.olsen.evidence.neighbours import (
    HORIZONS,
    distances,
    origins,
    other_side,
    paths,
    pauses,
    put,
    quartiles,
    repeats,
)
from pipeline.olsen.evidence.quantiles import LARGE, RARE, USUAL, wildest
from pipeline.olsen.state.layout import HORIZON
from pipeline.ticks.records import SPREAD, Reason

_OWN = (("core", 4), ("market", 10), ("time", 1), ("other_side", 5), ("distance", 2))
_ONE_SIDE = (
    ("distance", 37),
    ("path", 30),
    ("repeats", 3),
    ("time", 2),
    ("origins", 11),
    ("other_side", 10),
)
_BOTH_SIDES = (("path", 8),)

SUBJECTS = [name for name, count in _OWN + 2 * _ONE_SIDE + _BOTH_SIDES for _ in range(count)]
"""What each figure of a row is about."""

REALTIME_FIGURES = sum(count for _, count in _OWN + _ONE_SIDE)
HINDSIGHT_FIGURES = len(SUBJECTS)

NO_FUTURE = -1
_FARTHEST = 1e6  # no figure counts for more
_BASIS_POINTS = 1e4


@kernel
def gather(
    state: Record, tick: Record, lane: int, place: int, later: int, work: Record, settings: Record
) -> int:
    """Fill `work.figures` for a lane's value at `place`. Returns how many there are.

    `later` values after it may be looked at. In real time it is NO_FUTURE.
    """
    history, past, future = state.histories[lane], work.views[0], work.views[1]
    sample, out = sample_at(history, place), work.figures
    level = sample_at(history, place - min(place, HORIZONS[0])).x
    size = min(whole_change(sample.x, state.domain), whole_change(level, state.domain))
    unit = noise_unit(state, lane, level, settings)
    is_folded = later != NO_FUTURE and tick.warming_up and is_logarithmic(state.domain)
    _look(history, place, -1, min(place, HORIZON), unit, is_folded, past)
    _look(history, place, 1, min(max(later, 0), HORIZON), unit, is_folded, future)
    turn = _turn(past, future)
    side = turn * outward(state.is_bar, lane)

    at = _own_figures(state, tick, lane, unit / leniency(settings), size, out)
    spreads = state.spread_quantiles.levels
    has_spread = (sample.spread > 0) / unit
    at = put(out, at, (float(sample.pause), side, sample.spread * _BASIS_POINTS / size))
    at = put(out, at, (past.spreads[0], spreads[USUAL] * has_spread, spreads[RARE] * has_spread))
    distance = max(past.distance, future.distance) * unit
    farthest = past.farthest if past.distance >= future.distance else future.farthest
    reciprocal = abs(2 * sample.x - turn * farthest * unit) / (distance + unit)
    at = put(out, at, (distance * _BASIS_POINTS / size, min(100 * reciprocal, 100.0)))

    at = _one_side(past, side, out, at)
    if later != NO_FUTURE:
        at = _both_sides(past, future, out, _one_side(future, side, out, at))
    for k in range(at):
        out[k] = _compress(out[k])
    return at


@kernel
def _look(
    history: Record,
    place: int,
    direction: int,
    count: int,
    unit: float,
    is_folded: bool,
    view: Record,
) -> None:
    """Fill a view with `count` neighbours of the value at `place`."""
    sample, per_unit, waited = sample_at(history, place), 1 / unit, 0
    view.count = count
    for k in range(count + 1):
        other = sample_at(history, place + direction * k)
        offset = sample.x - other.x
        if is_folded:
            offset = fold_units(offset, unit)
        view.offsets[k] = min(max(offset * per_unit, -_FARTHEST), _FARTHEST)
        view.spreads[k] = min(other.spread * per_unit, _FARTHEST)
        view.is_own[k] = other.origin == sample.origin
        view.pauses[k + (direction < 0)] = other.pause  # between neighbours k - 1 and k
        waited += other.pause
    view.steps[0], view.mean_pause = 0.0, waited / (count + 1)
    for k in range(count):
        view.steps[k + 1] = abs(view.offsets[k + 1] - view.offsets[k])
    view.farthest = 0.0
    for h in range(len(HORIZONS)):
        view.medians[h] = median = quartiles(view, view.offsets, HORIZONS[h])[1]
        if abs(median) > abs(view.farthest):
            view.farthest = median
    view.distance = abs(view.farthest)


@kernel
def _turn(past: Record, future: Record) -> float:
    """Turn both views so that the value lies above its neighbours. Returns the sign."""
    total = 0.0
    for view in (past, future):
        total += view.offsets[min(1, view.count)]
        for h in range(len(HORIZONS)):
            total += view.medians[h]
    if total >= 0:
        return 1.0
    for view in (past, future):
        view.farthest = -view.farthest
        for k in range(view.count + 1):
            view.offsets[k] = -view.offsets[k]
        for h in range(len(HORIZONS)):
            view.medians[h] = -view.medians[h]
    return -1.0


@kernel
def _own_figures(
    state: Record, tick: Record, lane: int, unit: float, size: float, out: Array
) -> int:
    """What the core made of the value, and what kind of market this is."""
    spread_part = 0.5 if state.is_bar or math.isnan(tick.parts[SPREAD]) else tick.parts[SPREAD]
    trusts = _trust(tick.parts[lane]), _trust(spread_part)
    at = put(out, 0, (*trusts, 3.0 * (tick.veto == Reason.REPEATED), tick.noise[lane] / unit))
    moves = state.histories[lane].moves
    for level in (USUAL, LARGE, RARE):
        at = put(out, at, (10 * moves.levels[level] / unit,))
    at = put(out, at, (10 * wildest(moves) / unit,))
    learned = min(moves.blocks_seen * len(moves.block) + moves.filled, 500)
    at = put(out, at, (10 * unit * _BASIS_POINTS / size, unit * 100 / size, float(learned)))
    has_sides = abs(outward(state.is_bar, lane))
    return put(out, at, (3.0 * has_sides, 3.0 * state.is_bar, 3.0 * (moves.levels[USUAL] == 0)))


@kernel
def _one_side(view: Record, side: float, out: Array, at: int) -> int:
    at = pauses(view, out, repeats(view, out, paths(view, out, distances(view, out, at))))
    return other_side(view, side, out, origins(view, out, at))


@kernel
def _both_sides(past: Record, future: Record, out: Array, at: int) -> int:
    """Whether the market comes back to where it was, and by the leap with which it left."""
    for h in range(len(HORIZONS)):
        at = put(out, at, (past.medians[h] - future.medians[h],))
    across = past.offsets[min(1, past.count)] - future.offsets[min(1, future.count)]
    mismatch = abs(past.leap - future.leap)
    share = 30 * mismatch / (abs(past.leap) + abs(future.leap) + 1)
    return put(out, at, (across, abs(past.beyond - future.beyond), mismatch, share))


@kernel
def _trust(credibility: float) -> float:
    return trust_capital(min(max(float(credibility), 1e-4), 1 - 1e-4))


@kernel
def _compress(figure: float) -> float:
    """Nearly a signed logarithm. Roots are quicker, and come out the same on every machine."""
    size = abs(float(figure))
    size = size if size < _FARTHEST else _FARTHEST  # NaN too
    return math.copysign(16 * (math.sqrt(math.sqrt(math.sqrt(math.sqrt(1 + size)))) - 1), figure)
