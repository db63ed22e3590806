"""The compiled loops that `FilterBank` calls."""

from typing import NamedTuple

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.olsen.core.window import anchor, restart
from pipeline.olsen.corrections.scaling import retract
from pipeline.olsen.disruptions import correct_level, redefine, warn
from pipeline.olsen.evidence.history import forget
from pipeline.olsen.hindsight import release, settle
from pipeline.olsen.sources import carry_forward, learn_covariance
from pipeline.olsen.state.layout import TRIAL
from pipeline.olsen.step import step
from pipeline.ticks.records import LANES

NEW_DEFINITION, WARNING, CORRECTION, RESTART, RESUME, RETRACT = range(6)


class Filters(NamedTuple):
    """Many instruments' filters, with the tables that they share."""

    states: Array  # FILTER
    places: Array  # by slot, an index into `states`, if the filter has been fetched
    profiles: Array  # by slot, an index into `parameters`
    links: Array  # LINK, by slot
    parameters: Array  # PARAMETERS
    periods: Array  # PERIOD: every calendar in use, end to end
    model: Array  # one MODEL


@entry_point
def run(
    filters: Filters, ticks: Array, rows: Array, works: Array, realtime: Array, historical: Array
) -> int:
    """Filter `ticks[rows]` into `realtime[rows]`. Returns how much of `historical` it filled."""
    states, places, profiles, links, parameters, periods, models = filters
    model, work, count = models[0], works[0], 0
    for row in rows:
        tick = ticks[row]
        state, settings = states[places[tick.slot]], parameters[profiles[tick.slot]]
        link = links[tick.slot]
        if link.count and not tick.veto:
            carry_forward(states, places, link, tick, settings)
        step(state, tick, realtime[row], periods, model, work, settings)
        if link.count and realtime[row].accepted and not realtime[row].correction:
            learn_covariance(state, link, settings)
        count = settle(state, tick.slot, historical, count, model, work, settings)
    return count


@entry_point
def rows_by_slot(ticks: Array, starts: Array) -> Array:
    """The rows of each slot in their order, from that slot's place in `starts`, which is spent."""
    rows = np.empty(len(ticks), np.int64)
    for row in range(len(ticks)):
        rows[starts[ticks[row].slot]] = row
        starts[ticks[row].slot] += 1
    return rows


@entry_point
def flush(filters: Filters, slots: Array, works: Array, historical: Array) -> int:
    """Report every waiting tick as it stands. Returns how much of `historical` it filled."""
    count = 0
    for slot in slots:
        state = filters.states[filters.places[slot]]
        settings = filters.parameters[filters.profiles[slot]]
        count = release(state, slot, historical, count, filters.model[0], works[0], settings)
    return count


@entry_point
def intervene(filters: Filters, slot: int, action: int, amount: float) -> None:
    """Change one filter between two ticks."""
    state = filters.states[filters.places[slot]]
    settings = filters.parameters[filters.profiles[slot]]
    if action == NEW_DEFINITION:
        redefine(state, settings)
    elif action == WARNING:
        warn(state, amount, settings)
    elif action == CORRECTION:
        correct_level(state, amount, np.zeros(1, TRIAL)[0], settings)
    elif action == RESTART:
        for lane in range(LANES):
            restart(state, lane)
        forget(state)
    elif action == RETRACT:
        retract(state)
    elif action == RESUME:  # from a weak checkpoint's last valid quotes
        for lane in range(LANES):
            window = state.windows[lane]
            if window.has_last_valid:
                anchor(window, window.market, state.clock.theta, state.stamps.latest)
