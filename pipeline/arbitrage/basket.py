"""A set of currency pairs, and the identities that tie them together (eqs. 1, 2 and 12-14)."""

from collections import Counter, deque
from collections.abc import Sequence

import numpy as np

from pipeline.compiled import Array
from pipeline.errors import InputError
from pipeline.settings.baskets import MAX_PAIRS
from pipeline.ticks.pairs import currencies

Route = list[tuple[int, int]]
"""Pairs by index, each with +1 if it is walked from its first currency to its second, else -1."""


class Basket:
    """Pairs that may be quoted either way round.

    >>> basket = Basket(["GBPUSD", "USDJPY", "GBP/JPY"])
    >>> basket.rates, basket.loadings.tolist()
    (['GBP', 'JPY'], [[1.0, 0.0], [0.0, -1.0], [1.0, -1.0]])
    >>> basket.cycles[2].tolist()
    [-1.0, -1.0, 1.0]
    """

    def __init__(self, pairs: Sequence[str]) -> None:
        if len(pairs) > MAX_PAIRS:
            raise InputError(f"{len(pairs)} pairs are too many; a basket takes {MAX_PAIRS}")
        self.pairs = list(pairs)
        self._ends = [currencies(pair) for pair in pairs]
        everything = range(len(pairs))

        counts = Counter(currency for ends in self._ends for currency in ends)
        bases: list[str] = []
        for currency in sorted(counts, key=lambda each: (each != "USD", -counts[each], each)):
            if all(self._route(currency, base, everything) is None for base in bases):
                bases.append(currency)
        self.rates = sorted(counts.keys() - bases)
        """The currencies whose value in a base currency is the state."""

        self.loadings: Array = np.array(
            [[(a == rate) - (b == rate) for rate in self.rates] for a, b in self._ends], float
        )
        """Pairs × rates: each pair's log price as a sum of the state's."""

        self.cycles: Array = np.zeros((len(pairs), len(pairs)))
        """Row k: signs of the shortest round trip through pair k, or zeros if there is none."""
        for k, (first, second) in enumerate(self._ends):
            back = self._route(second, first, [j for j in everything if j != k])
            if back:
                for pair, sign in [(k, 1), *back]:
                    self.cycles[k, pair] = sign
        if not self.cycles.any() or len(set(pairs)) < len(pairs):
            raise InputError(
                f"the pairs {', '.join(pairs) or '(none)'} must differ and close a triangle, "
                "as GBPUSD, USDJPY and GBPJPY do"
            )

        direct_first = sorted(everything, key=lambda k: not set(self._ends[k]) & set(bases))
        self.crosses = [
            k for at, k in enumerate(direct_first) if self._route(*self._ends[k], direct_first[:at])
        ]
        """The pairs that the others imply."""

    def _route(self, start: str, goal: str, usable: Sequence[int]) -> Route | None:
        """The shortest way from one currency to another."""
        routes: dict[str, Route] = {start: []}
        queue = deque([start])
        while queue:
            here = queue.popleft()
            for k in usable:
                for sign in (1, -1):
                    source, target = self._ends[k][::sign]
                    if source == here and target not in routes:
                        routes[target] = [*routes[here], (k, sign)]
                        queue.append(target)
        return routes.get(goal)
