"""The robust Kalman filter (eqs. 15-23), one second and one tick at a time.

A score function limits what a large innovation can do to the state (section 3).
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.arbitrage.model import Model, move
from pipeline.compiled import Array, Record, kernel
from pipeline.settings.baskets import BasketSettings

STEPPED_SECONDS = 60  # of a pause; by then the past changes have died out, and only noise adds up
_LONGEST_PAUSE = 86_400
_UNKNOWN_OFFSET = 100.0  # variance, in squared basis points
_SURPRISE_CAP = 9.0  # on a squared innovation, in the running volatility
_SCALE_RANGE = (1e-6, 1e8)

OBSERVATION = np.dtype(
    [
        ("rate", "f8"),  # log of the middle price, in basis points
        ("pause", "i4"),  # seconds since the tick before
        ("pair", "i2"),
        ("is_single", "?"),  # it has no spread, so it may be a bid, an ask or a trade
    ],
    align=True,
)


class Score(NamedTuple):
    """The corners of Hampel's score. Huber's has only the first, and the Gaussian one none."""

    bend: float = math.inf
    descent: float = math.inf
    rejection: float = math.inf


def score_of(settings: BasketSettings) -> Score:
    """The score that the settings name."""
    corners = {"gaussian": 0, "huber": 1, "hampel": 3}[settings.score]
    return Score(*(settings.bend, settings.descent, settings.rejection)[:corners])


@kernel
def influence(score: Score, standardised: float) -> tuple[float, float]:
    """g and its slope G (eqs. 20 and 21) for an innovation of variance 1."""
    size = abs(standardised)
    if size <= score.bend:
        return standardised, 1.0
    if size <= score.descent:
        return math.copysign(score.bend, standardised), 0.0
    if size < score.rejection:
        slope = -score.bend / (score.rejection - score.descent)
        return math.copysign(slope * (size - score.rejection), standardised), slope
    return 0.0, 0.0


class Tuning(NamedTuple):
    """How the filter treats surprises."""

    score: Score
    jump: float  # two innovations beyond this, in a row or in one second, are a true move
    volatility_ticks: float


class Belief(NamedTuple):
    """What the filter holds between ticks."""

    state: Array
    covariance: Array
    scale: Array  # one number: the present volatility, by which Q and R are multiplied
    surprises: Array  # each pair's latest standardised innovation, then the latest second's largest
    has_offset: Array  # per cross rate


class Scratch(NamedTuple):
    """Working arrays for the kernels, which may not allocate."""

    transition: Array  # Φ of the latest second
    work: Array
    gain: Array  # M Hᵀ of the latest tick


class Update(NamedTuple):
    """What one tick did."""

    innovation: float
    measure: float  # r: the innovation in its standard deviations
    pull: float  # g
    precision: float  # G


def first_belief(model: Model, levels: Array, variance: float) -> Belief:
    """A belief that knows only the levels, to within `variance`."""
    pairs, size = model.observation.shape
    state, variances = np.zeros(size), np.zeros(size)
    state[: len(levels)], variances[: len(levels)] = levels, variance
    has_offset = np.zeros(len(model.offset_noise), bool)
    return Belief(state, np.diag(variances), np.ones(1), np.zeros(pairs + 1), has_offset)


def new_scratch(size: int) -> Scratch:
    """Room for a state of this size."""
    return Scratch(np.zeros((size, size)), np.zeros((size, size)), np.zeros(size))


@kernel
def predict(model: Model, belief: Belief, scratch: Scratch) -> None:
    """Let one second pass (eqs. 15 and 18)."""
    covariance, rates, scale = belief.covariance, len(model.state_noise), belief.scale[0]
    move(model, belief.state, scratch.transition, scratch.gain)
    sandwich(scratch.transition, covariance, scratch.work, covariance)
    for i in range(2 * rates):  # one shock moves both the level and this second's change
        for j in range(2 * rates):
            covariance[i, j] += scale * model.state_noise[i % rates, j % rates]
    first_offset = len(belief.state) - len(belief.has_offset)
    for k in range(len(belief.has_offset)):
        if belief.has_offset[k]:
            covariance[first_offset + k, first_offset + k] += scale * model.offset_noise[k]


@kernel
def wait(model: Model, belief: Belief, pause: int) -> None:
    """Let the rest of a pause pass, after its STEPPED_SECONDS."""
    if pause > STEPPED_SECONDS:
        _loosen(model, belief, (min(pause, _LONGEST_PAUSE) - STEPPED_SECONDS) * belief.scale[0])


@kernel
def observe(model: Model, belief: Belief, tick: Record, tuning: Tuning, scratch: Scratch) -> Update:
    """Take in one tick (eqs. 16, 17 and 19). For Gaussian scores this equals taking all at once."""
    if tick.is_single:
        _allow_offset(model, belief, tick.pair)
    row, gain, surprises = model.observation[tick.pair], scratch.gain, belief.surprises
    innovation = tick.rate - dot(row, belief.state)
    variance = _innovation_variance(model, belief, tick.pair, gain)
    measure = innovation / math.sqrt(variance)

    # A robust score would hold out against a true jump for hours.
    own = surprises[tick.pair] * math.copysign(1.0, measure)
    if abs(measure) > tuning.jump and max(own, abs(surprises[-1])) > tuning.jump:
        _loosen(model, belief, innovation**2 / _noise_along(model, row))
        variance = _innovation_variance(model, belief, tick.pair, gain)
    # A pair that took no part in the jump may tick between two that did.
    earlier_in_second = abs(surprises[-1]) if tick.pause == 0 else 0.0
    surprises[-1] = max(abs(measure), earlier_in_second)
    surprises[tick.pair] = measure

    pull, slope = influence(tuning.score, innovation / math.sqrt(variance))
    pull, precision = pull / math.sqrt(variance), slope / variance
    for i in range(len(gain)):
        belief.state[i] += gain[i] * pull
        for j in range(len(gain)):
            belief.covariance[i, j] -= gain[i] * gain[j] * precision

    if tuning.volatility_ticks > 0:
        growth = (min(measure**2, _SURPRISE_CAP) - 1) / (1 + tuning.volatility_ticks)
        belief.scale[0] = min(max(belief.scale[0] * (1 + growth), _SCALE_RANGE[0]), _SCALE_RANGE[1])
    return Update(innovation, measure, pull, precision)


@kernel
def _innovation_variance(model: Model, belief: Belief, pair: int, gain: Array) -> float:
    row = model.observation[pair]
    for i in range(len(gain)):
        gain[i] = dot(belief.covariance[i], row)
    return max(dot(row, gain), 0.0) + belief.scale[0] * model.tick_noise[pair]


@kernel
def _noise_along(model: Model, row: Array) -> float:
    total = 0.0
    for i in range(len(model.state_noise)):
        total += row[i] * dot(model.state_noise[i], row)
    return total


@kernel
def _loosen(model: Model, belief: Belief, seconds: float) -> None:
    for i in range(len(model.state_noise)):
        for j in range(len(model.state_noise)):
            belief.covariance[i, j] += seconds * model.state_noise[i, j]


@kernel
def _allow_offset(model: Model, belief: Belief, pair: int) -> None:
    """Bids and asks taken for middle prices leave a triangle open by a slowly moving amount."""
    first = len(belief.state) - len(belief.has_offset)
    for k in range(len(belief.has_offset)):
        if model.observation[pair, first + k] != 0 and not belief.has_offset[k]:
            belief.has_offset[k] = True
            belief.covariance[first + k, first + k] = _UNKNOWN_OFFSET


@kernel
def dot(left: Array, right: Array) -> float:
    """The inner product of two vectors. At these sizes BLAS would cost more than the sums."""
    total = 0.0
    for i in range(len(left)):
        total += left[i] * right[i]
    return total


@kernel
def sandwich(outer: Array, middle: Array, work: Array, result: Array) -> None:
    """result = outer × middle × outerᵀ, for a symmetric `middle`, which `result` may be."""
    rows, size = outer.shape
    for i in range(rows):
        for j in range(size):
            work[i, j] = 0.0
        for k in range(size):
            factor = outer[i, k]
            if factor != 0:
                for j in range(size):
                    work[i, j] += factor * middle[k, j]
    for i in range(rows):
        for j in range(i + 1):
            result[i, j] = result[j, i] = dot(work[i], outer[j])
