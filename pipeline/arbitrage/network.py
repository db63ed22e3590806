"""The neural network's M-step: back-propagation on the filter's clean data (eq. 30)."""

import numpy as np

from pipeline.arbitrage.model import Model
from pipeline.compiled import Array

_STEPS = 60
_STEP_SIZE = 0.03
_MOMENTUM, _MEMORY = 0.9, 0.999  # Adam's
_HELD_OUT = 0.25  # the latest share of the window decides which step's weights are kept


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
        if (loss := np.sum(weights[cut:] * errors[cut:] ** 2)) < least:
            best, least = list(now), loss
        errors, hidden = (weights * errors)[:cut], hidden[:cut]
        back = errors @ now[2] * (1 - hidden**2)
        for k, gradient in enumerate((back.T @ inputs[:cut], back.sum(axis=0), errors.T @ hidden)):
            means[k] = _MOMENTUM * means[k] + (1 - _MOMENTUM) * gradient
            squares[k] = _MEMORY * squares[k] + (1 - _MEMORY) * gradient**2
            size = np.sqrt(squares[k] / (1 - _MEMORY**step)) + 1e-12
            now[k] = now[k] - _STEP_SIZE * means[k] / (1 - _MOMENTUM**step) / size
    return model._replace(inner=best[0] / input_size, bias=best[1], outer=best[2] * target_size)
