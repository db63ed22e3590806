"""The compiled loops that `FilterBank` calls."""

from typing import NamedTuple

import numpy as np

from pipeline.compiled import Array, entry_point
from pipeline.olsen.artificial import carry_forward, learn_covariance
from pipeline.olsen.disruptions import correct_level, redefine, warn
from pipeline.olsen.pending import release, settle
from pipeline.olsen.state import TRIAL
from pipeline.olsen.step import step
from pipeline.olsen.window import anchor, restart
from pipeline.ticks.records import LANES

NEW_DEFINITION, WARNING, CORRECTION, RESTART, RESUME = range(5)


class Filters(NamedTuple):
    """Many instruments' filters, with the tables that they share."""

    states: Array  # FILTER, by slot
    profiles: Array  # by slot, an index into `parameters`
    links: Array  # LINK, by slot
    parameters: Array  # PARAMETERS
    periods: Array  # PERIOD: every calendar in use, end to end


@entry_point
def run(
    filters: Filters, ticks: Array, rows: Array, trials: Array, realtime: Array, historical: Array
) -> int:
    """Filter `ticks[rows]` into `realtime[rows]`. Returns how much of `historical` it filled."""
    states, profiles, links, parameters, periods = filters
    count = 0
    for row in rows:
        tick = ticks[row]
        state, settings = states[tick.slot], parameters[profiles[tick.slot]]
        link = links[tick.slot]
        if link.count:
            carry_forward(states, link, tick, settings)
        step(state, tick, realtime[row], trials, periods, settings)
        if link.count and realtime[row].accepted and not realtime[row].correction:
            learn_covariance(state, link, settings)
        settle(state)
        count = release(state, state.settled, tick.slot, historical, count, settings)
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
def flush(filters: Filters, slots: Array, historical: Array) -> int:
    """Report every waiting tick as it stands. Returns how much of `historical` it filled."""
    count = 0
    for slot in slots:
        state, settings = filters.states[slot], filters.parameters[filters.profiles[slot]]
        count = release(state, state.serial, slot, historical, count, settings)
    return count


@entry_point
def intervene(filters: Filters, slot: int, action: int, amount: float) -> None:
    """Change one filter between two ticks."""
    state, settings = filters.states[slot], filters.parameters[filters.profiles[slot]]
    if action == NEW_DEFINITION:
        redefine(state, settings)
    elif action == WARNING:
        warn(state, amount, settings)
    elif action == CORRECTION:
        correct_level(state, amount, np.zeros(1, TRIAL)[0], settings)
    elif action == RESTART:
        for lane in range(LANES):
            restart(state, lane)
    elif action == RESUME:  # from a weak checkpoint's last valid quotes
        for lane in range(LANES):
            window = state.windows[lane]
            if window.has_last_valid:
                anchor(window, window.market, state.clock.theta, state.stamps.latest)
