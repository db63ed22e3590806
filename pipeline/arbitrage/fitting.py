"""Fitting the model to a window of ticks by expectation maximisation (section 4), and when to.

The neural network's M-step is back-propagation on the filter's clean data (eq. 30).
"""

import math

import numpy as np

from pipeline.arbitrage.kalman import (
    OBSERVATION,
    STEPPED_SECONDS,
    Tuning,
    first_belief,
    new_scratch,
)
from pipeline.arbitrage.model import Model
from pipeline.arbitrage.smoother import (
    Moments,
    Trace,
    filter_forwards,
    new_trace,
    smooth_backwards,
)
from pipeline.compiled import Array
from pipeline.settings.baskets import BasketSettings

_LEAST_SECONDS = 20
_LEAST_VARIANCE = 1e-6  # in squared basis points; a pegged rate would otherwise reach 0
_LEAST_SHARE = 1e-3  # of the state's noise that a tick's noise, or a direction of Q, keeps
_START_VARIANCE = 1e4  # of the levels, around the window's first ticks
_LARGEST_ROOT = 0.9  # keeps the autoregression stable

_STEPS = 60
_STEP_SIZE = 0.03
_MOMENTUM, _MEMORY = 0.9, 0.999  # Adam's
_HELD_OUT = 0.25  # the latest share of the window decides which step's weights are kept

_LEAST_NEW_TICKS = 50  # with fewer, a scheduled fit would learn nothing
_TRACE_NUMBERS = 2e7  # a fit keeps a matrix per second; this many numbers are 160 MB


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


def network_change(model: Model, inputs: Array) -> Array:
    """The network's part of the next change, for each row of past changes."""
    return np.tanh(inputs @ model.inner.T + model.bias) @ model.outer.T


def train(model: Model, inputs: Array, targets: Array, weights: Array) -> Model:
    """Carry on training. Seconds are mostly noise, so a network that does not help is dropped."""
    input_size, target_size = (np.sqrt(np.mean(each**2)) + 1e-12 for each in (inputs, targets))
    inputs, targets, weights = inputs / input_size, targets / target_size, weights[:, None]
    inner, bias, outer = model.inner * input_size, model.bias, model.outer / target_size
    if not outer.any():
        rng = np.random.default_rng(0)  # fixed, so that results can be repeated
        inner = rng.normal(0, inputs.shape[1] ** -0.5, inner.shape)
        bias = rng.normal(0, 0.5, bias.shape)

    cut = int(len(inputs) * (1 - _HELD_OUT))
    now = [inner, bias, outer]
    best, least = [inner, bias, 0 * outer], np.sum(weights[cut:] * targets[cut:] ** 2)
    means, squares = [0 * each for each in now], [0 * each for each in now]
    for step in range(1, _STEPS + 1):
        hidden = np.tanh(inputs @ now[0].T + now[1])
        errors = hidden @ now[2].T - targets
        loss = np.sum(weights[cut:] * errors[cut:] ** 2)
        if loss < least:
            best, least = list(now), loss
        errors, hidden = (weights * errors)[:cut], hidden[:cut]
        back = errors @ now[2] * (1 - hidden**2)
        for k, gradient in enumerate((back.T @ inputs[:cut], back.sum(axis=0), errors.T @ hidden)):
            means[k] = _MOMENTUM * means[k] + (1 - _MOMENTUM) * gradient
            squares[k] = _MEMORY * squares[k] + (1 - _MEMORY) * gradient**2
            size = np.sqrt(squares[k] / (1 - _MEMORY**step)) + 1e-12
            now[k] = now[k] - _STEP_SIZE * means[k] / (1 - _MOMENTUM**step) / size
    return model._replace(inner=best[0] / input_size, bias=best[1], outer=best[2] * target_size)


class Schedule:
    """A fit is due after the warm-up, then each time the ticks have doubled, or on the clock."""

    def __init__(self, settings: BasketSettings, state_size: int) -> None:
        self._settings, self._most_steps = settings, _TRACE_NUMBERS / state_size**2
        self.window = np.zeros(0, OBSERVATION)
        self.ticks = self.ticks_at_fit = self.seconds_since_fit = 0

    def ticks_before_fit(self, pauses: Array) -> int:
        """How many of the coming ticks the present model still judges."""
        settings, is_used = self._settings, pauses >= 0
        seen = self.ticks + np.cumsum(is_used) - is_used
        is_due = seen >= max(settings.warm_up_ticks, 2 * self.ticks_at_fit)
        if self.ticks_at_fit:
            waited = self.seconds_since_fit + np.cumsum(np.maximum(pauses, 0))
            has_enough = seen >= self.ticks_at_fit + _LEAST_NEW_TICKS
            is_due |= has_enough & (waited >= 60 * settings.refit_minutes)
        return int(is_due.argmax()) if is_due.any() else len(pauses)

    def add(self, ticks: Array) -> None:
        """Take note of ticks that have been judged."""
        used = ticks[ticks["pause"] >= 0]
        self.window = np.concatenate([self.window, used], dtype=OBSERVATION)
        self.window = self.window[-self._settings.window_ticks :]
        self.ticks += len(used)
        self.seconds_since_fit += int(used["pause"].sum())

    def start_fit(self) -> tuple[Array, int]:
        """The ticks to fit on, and the rounds of EM to spend on them.

        A long pause counts as a minute, so a weekend empties nothing. Each fit carries on from the
        last, so it needs rounds only for the share of its window that is new.
        """
        new_ticks = self.ticks - self.ticks_at_fit
        self.ticks_at_fit, self.seconds_since_fit = self.ticks, 0
        steps = np.minimum(self.window["pause"], STEPPED_SECONDS)
        ages = steps.sum() - np.cumsum(steps)
        window = self.window[ages <= min(60 * self._settings.window_minutes, self._most_steps)]
        return window, math.ceil(self._settings.em_iterations * min(new_ticks / len(window), 1))
