"""Tapes without errors from a simulated limit order book.

A thin book does much that looks like an error and is none: an order walks through it, trades
alternate between sides that lie far apart, and one large order holds a price for long.
"""

import bisect
import math
import random

import numpy as np

from pipeline.compiled import Array
from pipeline.simulate.market import START
from pipeline.ticks.records import make_ticks

_MAX_LEVELS = 400  # on each side
_SIDES = (-1, 1)  # bids, asks


class _Book:
    """Resting orders. Each side is a sorted list of [side × price, size], the best one first."""

    def __init__(self) -> None:
        self.orders: dict[int, list[list[float]]] = {side: [] for side in _SIDES}

    def best(self, side: int) -> float:
        return side * self.orders[side][0][0]

    def rest(self, side: int, price: int, size: float) -> None:
        """Add an order, a step away from the other side if it would cross it."""
        if self.orders[-side]:
            price = side * max(side * price, int(side * self.best(-side)) + 1)
        bisect.insort(self.orders[side], [side * max(price, 1), size])
        del self.orders[side][_MAX_LEVELS:]

    def take(self, side: int, size: float, limit: float) -> list[float]:
        """Trade against one side up to a limit price. Returns the price of each fill."""
        orders, fills = self.orders[side], []
        while size > 0 and len(orders) > 1 and orders[0][0] <= side * limit:
            fills.append(self.best(side))
            size, orders[0][1] = size - orders[0][1], orders[0][1] - size
            if size >= 0:
                del orders[0]
        return fills


def order_book_tape(seed: int, count: int) -> Array:
    """TICK records of the trades in a book, or of its best bid and ask."""
    rng = random.Random(seed)

    def between(least: float, most: float) -> float:
        return math.exp(rng.uniform(math.log(least), math.log(most)))

    start = value = between(100, 1e6)  # in steps of the grid
    width = min(between(1, 300), start / 25)  # the usual distance of an order from the value
    drift, taking, tail = width * between(0.01, 0.2), between(0.05, 0.4), between(1.1, 2.5)
    impact, unrest, is_quotes = between(0.01, 0.3), between(1e-4, 3e-3), rng.random() < 0.3
    book, frenzy, lean, taker = _Book(), 0.0, 0.0, 1
    for side in _SIDES * 100:
        book.rest(side, round(value + side * width * rng.expovariate(0.5)), 1.0)

    rows: list[tuple[float, float, float]] = []
    seconds, pace = 0.0, between(0.01, 10)
    while len(rows) < count:
        if rng.random() < unrest:
            frenzy, lean = between(2, 30), rng.uniform(-0.45, 0.45)
        frenzy, lean = frenzy * 0.995, lean * 0.99
        seconds += rng.expovariate((1 + frenzy) / pace)
        value += rng.gauss(0, drift * math.sqrt(1 + frenzy)) + 1e-4 * (start - value)
        value, side = max(value, start / 4), rng.choice(_SIDES)
        reach = min(width * (1 + frenzy / 4), value / 10)
        if rng.random() < taking * (1 + (frenzy > 1)):
            taker = taker if rng.random() < 0.5 else 1 if rng.random() < 0.5 + lean else -1
            size = rng.paretovariate(tail) * (1 + frenzy / 3) * rng.random()
            fills = book.take(taker, size, value + taker * min(8 * reach, value / 5))
            value += impact * (fills[-1] - value) if fills else 0.0
            rows += () if is_quotes else ((seconds, price, price) for price in fills)
        elif rng.random() < 0.3 and len(book.orders[side]) > 20:
            orders = book.orders[side]
            del orders[int(len(orders) * rng.random() ** 2)]
        else:
            price = round(value + side * reach * (rng.expovariate(0.7) - 0.1))
            book.rest(side, price, rng.lognormvariate(-0.5, 1.4))
        quote = book.best(-1), book.best(1)
        if is_quotes and (not rows or rows[-1][1:] != quote):
            rows.append((seconds, *quote))

    times, bids, asks = np.array(rows[:count]).T
    step = 10.0 ** rng.randint(-8, 0)
    values = {"bid": bids, "ask": np.maximum(asks, bids + 1)} if is_quotes else {"price": bids}
    prices = {name: np.round(steps * step, 12) for name, steps in values.items()}
    return make_ticks(START.astype(np.int64) + (times * 1e9).astype(np.int64), prices)
