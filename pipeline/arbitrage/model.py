"""The state space model (section 2), in the form of eq. 24.

With m rates and p lags, the state holds m levels, then the changes of this second and of the p
before it, m each, and last one offset for each cross rate. The oldest changes predict nothing, but
the fit needs their covariance with the rest.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.arbitrage.basket import Basket
from pipeline.compiled import Array, kernel
from pipeline.settings.baskets import BasketSettings

# In squared basis points. Where the fit starts from hardly matters.
_START_STATE_NOISE = 1.0
_START_TICK_NOISE = 0.25
_START_OFFSET_NOISE = 1e-3


class Model(NamedTuple):
    """A second's change is `linear` u + `outer` tanh(`inner` u + `bias`), u being past changes."""

    observation: Array  # H: pairs × state
    linear: Array  # m × mp
    inner: Array  # hidden × mp
    bias: Array  # hidden
    outer: Array  # m × hidden
    state_noise: Array  # Q: m × m, per second
    offset_noise: Array  # per cross rate and second
    tick_noise: Array  # R: per pair


def first_model(basket: Basket, settings: BasketSettings) -> Model:
    """A random walk, in the shape of the dynamics that will be fitted."""
    pairs, rates = basket.loadings.shape
    inputs = 0 if settings.dynamics == "random_walk" else rates * settings.lags
    hidden = settings.hidden_units if settings.dynamics == "neural" else 0
    offsets = np.eye(pairs)[:, basket.crosses]
    return Model(
        observation=np.hstack([basket.loadings, np.zeros((pairs, rates + inputs)), offsets]).copy(),
        linear=np.zeros((rates, inputs)),
        inner=np.zeros((hidden, inputs)),
        bias=np.zeros(hidden),
        outer=np.zeros((rates, hidden)),
        state_noise=np.eye(rates) * _START_STATE_NOISE,
        offset_noise=np.full(len(basket.crosses), _START_OFFSET_NOISE),
        tick_noise=np.full(pairs, _START_TICK_NOISE),
    )


@kernel
def move(model: Model, state: Array, transition: Array, change: Array) -> None:
    """Take `state` one second on (eq. 15), and put the Jacobian Φ in `transition` (eq. 22)."""
    rates, inputs = model.linear.shape
    for i in range(rates):
        change[i] = 0.0
        for j in range(inputs):
            change[i] += model.linear[i, j] * state[rates + j]
            transition[i, rates + j] = model.linear[i, j]
    for unit in range(len(model.bias)):
        activation = model.bias[unit]
        for j in range(inputs):
            activation += model.inner[unit, j] * state[rates + j]
        output = math.tanh(activation)
        for i in range(rates):
            change[i] += model.outer[i, unit] * output
            slope = model.outer[i, unit] * (1 - output * output)
            for j in range(inputs):
                transition[i, rates + j] += slope * model.inner[unit, j]

    for j in range(inputs - 1, -1, -1):
        state[2 * rates + j] = state[rates + j]
        transition[2 * rates + j, rates + j] = 1.0
    for i in range(rates):
        state[i] += change[i]
        state[rates + i] = change[i]
        transition[i, i] = 1.0
        for j in range(inputs):
            transition[rates + i, rates + j] = transition[i, rates + j]
    for i in range(2 * rates + inputs, len(state)):
        transition[i, i] = 1.0
