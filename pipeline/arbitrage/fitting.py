"""Fitting the model to a window of ticks by expectation maximisation (section 4)."""

import numpy as np

from pipeline.arbitrage.kalman import Tuning, first_belief, new_scratch
from pipeline.arbitrage.model import Model
from pipeline.arbitrage.network import network_change, train
from pipeline.arbitrage.smoother import (
    Moments,
    Trace,
    filter_forwards,
    new_trace,
    smooth_backwards,
)
from pipeline.compiled import Array

_LEAST_SECONDS = 20
_LEAST_VARIANCE = 1e-6  # in squared basis points; a pegged rate would otherwise reach 0
_LEAST_SHARE = 1e-3  # of the state's noise that a tick's noise, or a direction of Q, keeps
_START_VARIANCE = 1e4  # of the levels, around the window's first ticks
_LARGEST_ROOT = 0.9  # keeps the autoregression stable


def fit(model: Model, ticks: Array, tuning: Tuning, iterations: int) -> tuple[Model, float]:
    """A better model, and the volatility at the window's end relative to it."""
    ticks = ticks.copy()
    ticks["pause"][0] = 0
    trace, moments = new_trace(model, ticks)
    if len(trace.changes) < _LEAST_SECONDS:
        return model, 1.0
    pairs, firsts = np.unique(ticks["pair"], return_index=True)
    loadings = model.observation[pairs, : len(model.state_noise)]
    levels = np.linalg.lstsq(loadings, ticks["rate"][firsts])[0]
    scratch, scale = new_scratch(model.observation.shape[1]), 1.0
    for _ in range(iterations):
        belief = first_belief(model, levels, _START_VARIANCE)
        for sums in moments:
            sums.fill(0)
        filter_forwards(model, belief, ticks, tuning, scratch, trace)
        smooth_backwards(model, ticks, trace, scratch, moments)
        usual = float(np.exp(np.log(trace.tick_scales).mean()))
        better = rescale(_maximise(model, ticks, trace, moments), usual)
        np.copyto(better.offset_noise, model.offset_noise, where=~belief.has_offset)
        if not all(np.isfinite(part).all() for part in better):
            break
        model, scale = better, belief.scale[0] / usual
    return model, scale


def rescale(model: Model, factor: float) -> Model:
    """The model with all its noise multiplied."""
    rates = len(model.state_noise)
    floor = max(_LEAST_SHARE * factor * np.trace(model.state_noise) / rates, _LEAST_VARIANCE)
    variances, axes = np.linalg.eigh(np.nan_to_num(model.state_noise * factor))
    state_noise = axes * np.maximum(variances, max(_LEAST_SHARE * floor, _LEAST_VARIANCE)) @ axes.T
    return model._replace(
        state_noise=np.ascontiguousarray((state_noise + state_noise.T) / 2),
        offset_noise=np.clip(model.offset_noise * factor, floor / 10, floor / _LEAST_SHARE),
        tick_noise=np.maximum(model.tick_noise * factor, floor),
    )


def _maximise(model: Model, ticks: Array, trace: Trace, moments: Moments) -> Model:
    """The M-step: a weighted regression of each second's change on those before it."""
    rates, inputs = model.linear.shape
    weights, changes = 1 / trace.second_scales, moments.changes.copy()
    past = trace.filtered[:-1, :inputs]
    if len(model.bias):
        changes[:-1, :rates] -= network_change(model, past)
    sums = changes.T @ (changes * weights[:, None]) + moments.change_covariance
    linear = np.linalg.lstsq(sums[rates:, rates:], sums[rates:, :rates])[0].T
    if inputs:
        companion = np.vstack([linear, np.eye(inputs - rates, inputs)])
        linear = (
            linear * _LARGEST_ROOT / max(np.abs(np.linalg.eigvals(companion)).max(), _LARGEST_ROOT)
        )
    residual = np.hstack([np.eye(rates), -linear])
    counts = np.bincount(ticks["pair"], minlength=len(model.tick_noise))
    fitted = model._replace(
        linear=np.ascontiguousarray(linear),
        state_noise=residual @ sums @ residual.T / len(changes),
        offset_noise=moments.offset_shocks / len(changes),
        tick_noise=np.where(counts, moments.tick_errors / np.maximum(counts, 1), model.tick_noise),
    )
    if len(model.bias):
        return train(fitted, past, trace.filtered[1:, :rates] - past @ linear.T, weights[:-1])
    return fitted
