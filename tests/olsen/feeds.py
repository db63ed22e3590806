"""Small feeds to spoil, and ways to run the filter on them."""

from itertools import pairwise

import numpy as np

from pipeline.olsen.bank import FilterBank
from pipeline.settings import parse_settings
from pipeline.ticks.records import CORRECTIONS, PRICE, REASONS, make_ticks

SECOND = 10**9
DAY = 86_400 * SECOND
TUESDAY = int(np.datetime64("2024-06-04T13:00", "ns").astype(np.int64))


def walk(count=900, level=64.0, grid=0.01, move=0.7, seed=0):
    """Prices on a grid. `move` is in steps of the grid."""
    steps = np.cumsum(np.random.default_rng(seed).normal(0, move, count))
    return np.round(level + np.round(steps) * grid, 10)


def feed(prices, origins=3, spread=None, seed=0, pause=SECOND):
    """Ticks of single values, or of quotes with `prices` as the bid."""
    rng = np.random.default_rng(seed + 1000)
    times = TUESDAY + np.cumsum(rng.exponential(pause, len(prices))).astype(np.int64)
    values = {"price": prices}
    if spread is not None:
        values = {"bid": prices, "ask": np.round(prices + spread, 10)}
    return make_ticks(times, values, origin=rng.integers(1, origins + 1, len(prices)))


def new_bank(**settings):
    bank = FilterBank(parse_settings(settings))
    bank.slot("X")
    return bank


def run(ticks, controls=None, bank=None, **settings):
    """Both modes' verdicts. `controls` maps a row to the control that comes before it."""
    bank, controls = bank or new_bank(**settings), controls or {}
    realtime, historical = [], []
    cuts = [0, *sorted(controls), len(ticks)]
    for start, stop in pairwise(cuts):
        if start in controls and stop > start:
            historical.append(bank.apply(0, controls[start]))
        now, final = bank.process(ticks[start:stop])
        realtime.append(now)
        historical.append(final)
    return np.concatenate(realtime), np.concatenate([*historical, bank.flush()])


def rejected(verdicts):
    return np.flatnonzero(~verdicts["accepted"]).tolist()


def corrected(verdicts):
    return np.flatnonzero(verdicts["correction"]).tolist()


def reasons(verdicts):
    return {REASONS[code] for code in np.atleast_1d(verdicts["reason"])}


def corrections(verdicts):
    return {CORRECTIONS[code] for code in verdicts["correction"]}


def prices_of(records):
    return records["values"][:, PRICE]


def assert_same(one, other):
    """Bit for bit, field by field."""
    for name in one.dtype.names:
        np.testing.assert_array_equal(one[name], other[name], err_msg=name, strict=True)
