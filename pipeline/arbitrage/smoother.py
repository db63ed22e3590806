"""The E-step (section 4.1): what the rates most likely did, given a whole window of ticks.

The paper stops at the filter's estimates. Smoothing them backwards as well, in de Jong's form
that needs no inverse, is what lets EM find the true parameters.
"""

from typing import Any, NamedTuple

import numpy as np

from pipeline.arbitrage.kalman import (
    STEPPED_SECONDS,
    Belief,
    Scratch,
    Tuning,
    dot,
    observe,
    predict,
    sandwich,
    wait,
)
from pipeline.arbitrage.model import Model
from pipeline.compiled import Array, entry_point, kernel


class Trace(NamedTuple):
    """What the forward pass leaves for the backward one. Changes are the state's middle part."""

    transitions: Array  # per second: Φ
    changes: Array  # per second: as predicted
    covariances: Array  # per second: of the changes with the whole state, as predicted
    filtered: Array  # per second: the changes at the end of the second before
    second_scales: Array
    gains: Array  # per tick: M Hᵀ
    pulls: Array  # per tick: g
    precisions: Array  # per tick: G
    tick_scales: Array


class Moments(NamedTuple):
    """Expectations given all ticks. The sums are weighted by 1 / volatility."""

    changes: Array  # per second
    change_covariance: Array  # summed over the seconds
    offset_shocks: Array  # sum of squares, per cross rate
    tick_errors: Array  # sum of squares, per pair


def new_trace(model: Model, ticks: Array) -> tuple[Trace, Moments]:
    """Room for one window."""
    (pairs, size), count = model.observation.shape, len(ticks)
    seconds, changes = (
        int(np.minimum(ticks["pause"], STEPPED_SECONDS).sum()),
        sum(model.linear.shape),
    )
    per_second = [(size, size), (changes,), (changes, size), (changes,), ()]
    shapes: list[Any] = [(seconds, *shape) for shape in per_second] + [
        (count, size),
        count,
        count,
        count,
    ]
    sums: list[Any] = [(seconds, changes), (changes, changes), len(model.offset_noise), pairs]
    return Trace(*map(np.zeros, shapes)), Moments(*map(np.zeros, sums))


@entry_point
def filter_forwards(
    model: Model, belief: Belief, ticks: Array, tuning: Tuning, scratch: Scratch, trace: Trace
) -> None:
    """Run the filter over a window and keep its steps."""
    rates, second = len(model.state_noise), 0
    for at, tick in enumerate(ticks):
        for _ in range(min(tick.pause, STEPPED_SECONDS)):
            _copy(belief.state[rates:], trace.filtered[second])
            predict(model, belief, scratch)
            _copy(belief.state[rates:], trace.changes[second])
            for i in range(trace.changes.shape[1]):
                _copy(belief.covariance[rates + i], trace.covariances[second, i])
            for i in range(len(belief.state)):
                _copy(scratch.transition[i], trace.transitions[second, i])
            trace.second_scales[second] = belief.scale[0]
            second += 1
        wait(model, belief, tick.pause)
        trace.tick_scales[at] = belief.scale[0]
        update = observe(model, belief, tick, tuning, scratch)
        _copy(scratch.gain, trace.gains[at])
        trace.pulls[at], trace.precisions[at] = update.pull, update.precision


@entry_point
def smooth_backwards(
    model: Model, ticks: Array, trace: Trace, scratch: Scratch, moments: Moments
) -> None:
    """Add a window's expectations to `moments`."""
    size, changes = len(scratch.gain), trace.changes.shape[1]
    first_offset = size - len(model.offset_noise)
    # The gradient and curvature, by the state, of the later ticks' log likelihood.
    gradient, curvature = np.zeros(size), np.zeros((size, size))
    explained, spare = np.zeros((changes, changes)), scratch.gain
    second = len(trace.changes)
    for at in range(len(ticks) - 1, -1, -1):
        pair, gain, precision = ticks[at].pair, trace.gains[at], trace.precisions[at]
        row, noise = model.observation[pair], model.tick_noise[pair]
        for i in range(size):
            spare[i] = dot(curvature[i], gain)
        slope = trace.pulls[at] - precision * dot(gain, gradient)
        bend = precision + precision**2 * dot(gain, spare)
        moments.tick_errors[pair] += _squared_shock(noise, trace.tick_scales[at], slope, bend)
        for i in range(size):
            gradient[i] += row[i] * slope
            for j in range(size):
                crossed = precision * (row[i] * spare[j] + spare[i] * row[j])
                curvature[i, j] += bend * row[i] * row[j] - crossed

        for _ in range(min(ticks[at].pause, STEPPED_SECONDS)):
            second -= 1
            covariances, scale = trace.covariances[second], trace.second_scales[second]
            sandwich(covariances, curvature, scratch.work, explained)
            for i in range(changes):
                shift = dot(covariances[i], gradient)
                moments.changes[second, i] = trace.changes[second, i] + shift
                for j in range(changes):
                    left = covariances[i, len(model.state_noise) + j] - explained[i, j]
                    moments.change_covariance[i, j] += left / scale
            for i in range(first_offset, size):
                noise = model.offset_noise[i - first_offset]
                shock = _squared_shock(noise, scale, gradient[i], curvature[i, i])
                moments.offset_shocks[i - first_offset] += shock

            backwards = trace.transitions[second].T
            for i in range(size):
                spare[i] = dot(backwards[i], gradient)
            _copy(spare, gradient)
            sandwich(backwards, curvature, scratch.work, curvature)


@kernel
def _squared_shock(variance: float, scale: float, slope: float, bend: float) -> float:
    """The expected square of a shock of variance `scale × variance`, over `scale`."""
    return max(variance + scale * variance**2 * (slope**2 - bend), 0.0)


@kernel
def _copy(source: Array, target: Array) -> None:
    for i in range(len(target)):
        target[i] = source[i]
