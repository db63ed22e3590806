"""The evidence that the values on one side of a doubtful one give: those before it, or after it.

`view.offsets[k]` is how far the doubtful value lies from its k-th neighbour, in noise units. Its
sign is turned so that a rise and a fall look alike. Every figure here is free of units.
"""

import math

from pipeline.compiled import Array, Record, kernel

HORIZONS = (9, 27, 81, 243)  # in neighbours
_LAGS = (1, 2, 3, 4, 6, 8, 12, 18)
_PICKS = 9  # evenly spaced neighbours stand for a horizon
_LINK = 4.0  # noise units: values this near can follow each other in one market
_NEAR = 0.3  # of the distance from the farthest median: nearer than this is the same level


@kernel
def put(out: Array, at: int, figures: tuple[float, ...]) -> int:
    """Write figures from `out[at]` on. Returns where the next ones go."""
    for k in range(len(figures)):
        out[at + k] = figures[k]
    return at + len(figures)


@kernel
def quartiles(view: Record, series: Array, horizon: int) -> tuple[float, float, float]:
    """Quartiles of one of the view's series, from nine picks among `horizon` neighbours.

    Once a square of nine is sorted along both sides, each quartile can lie in only a few cells.
    """
    known = min(horizon, view.count)
    one, two, three = _picks(series, known, 0), _picks(series, known, 3), _picks(series, known, 6)
    lows = _sorted(one[0], two[0], three[0])
    middles = _sorted(one[1], two[1], three[1])
    highs = _sorted(one[2], two[2], three[2])
    low = min(max(lows[1], middles[0]), lows[2], highs[0])
    high = max(min(highs[1], middles[2]), lows[2], highs[0])
    return low, _sorted(lows[2], middles[1], highs[0])[1], high


@kernel
def _picks(series: Array, known: int, first: int) -> tuple[float, float, float]:
    """Three picks in a row, sorted."""
    a, b, c = _place(known, first), _place(known, first + 1), _place(known, first + 2)
    return _sorted(float(series[a]), float(series[b]), float(series[c]))


@kernel
def _place(known: int, pick: int) -> int:
    return min(1 + (2 * pick + 1) * known // (2 * _PICKS), known)


@kernel
def _sorted(a: float, b: float, c: float) -> tuple[float, float, float]:
    low, high = min(a, b), max(a, b)
    return min(low, c), max(low, min(high, c)), max(high, c)


@kernel
def distances(view: Record, out: Array, at: int) -> int:
    """How far the value lies from its neighbours, and how widely they scatter."""
    for lag in _LAGS:
        out[at] = view.offsets[min(lag, view.count)]
        at += 1
    for horizon in HORIZONS:
        low, median, high = quartiles(view, view.offsets, horizon)
        _, _, step = quartiles(view, view.steps, horizon)
        known, near, below = min(horizon, view.count), 0, 0
        for k in range(1, known + 1):
            near += abs(view.offsets[k]) <= max(_NEAR * abs(median), 2.0)
            below += view.offsets[k] > 0
        shares = 10 * near / max(known, 1), 3 * below / max(known, 1)
        at = put(out, at, (low, median, high, high - low, step, *shares))
    return put(out, at, (float(view.count),))


@kernel
def paths(view: Record, out: Array, at: int) -> int:
    """Whether the value was reached step by step or by a leap, and which values go with it."""
    largest, k = 0.0, 1
    for h in range(len(HORIZONS)):
        while k <= min(HORIZONS[h], view.count):
            largest, k = max(largest, view.steps[k]), k + 1
        at = put(out, at, (largest, min(largest / (abs(view.medians[h]) + 1), 3.0) * 2))
    at = _track(view, _LINK, out, at)
    return _track(view, max(_LINK, _NEAR * view.distance), out, at)


@kernel
def _track(view: Record, link: float, out: Array, at: int) -> int:
    """Follow the values that connect to this one by steps of at most `link`, and skip the rest.

    A fault's track is short, or takes turns with the market's. Sets `view.leap` and `view.beyond`.
    """
    offsets, count = view.offsets, view.count
    run = 0
    while run < count and view.steps[run + 1] <= link:
        run += 1
    head, last, members, early, returns = offsets[run], run, run, min(run, HORIZONS[1]), 0
    view.beyond = offsets[min(run + 1, count)]
    view.leap = view.beyond - head
    for k in range(run + 2, count + 1):
        skipped = k - last - 1  # the market moves on meanwhile
        if (offsets[k] - head) ** 2 <= link * link * (1 + skipped * 0.125):
            head, last, members = offsets[k], k, members + 1
            early, returns = early + (k <= HORIZONS[1]), returns + (skipped > 0)
    others = 0  # in a row beyond the leap
    while run + others + 1 < count and view.steps[run + others + 2] <= link:
        others += 1
    pause = float(view.pauses[min(run + 1, count)])
    at = put(out, at, (float(run), offsets[run], view.leap, pause, float(others)))
    at = put(out, at, (float(early), float(members), float(last - members), float(returns)))
    return put(out, at, (float(count - last), head))


@kernel
def repeats(view: Record, out: Array, at: int) -> int:
    """Whether the value stands still while the rest moves."""
    unchanged = 0
    while unchanged < view.count and view.offsets[unchanged + 1] == 0:
        unchanged += 1
    equal = changes = 0
    for k in range(1, min(HORIZONS[2], view.count) + 1):
        equal += view.offsets[k] == 0
        changes += view.steps[k] > 0
    return put(out, at, (float(unchanged), float(equal), float(changes)))


@kernel
def pauses(view: Record, out: Array, at: int) -> int:
    """The usual pause, and the longest one nearby, in seconds."""
    longest = 0
    for k in range(1, min(HORIZONS[0], view.count) + 1):
        longest = max(longest, view.pauses[k])
    return put(out, at, (view.mean_pause, float(longest)))


@kernel
def origins(view: Record, out: Array, at: int) -> int:
    """Whether other origins agree with the value, and how far off its own origin has been."""
    own = other = own_count = agreeing = opposing = 0
    habit = old_habit = 0.0
    reach, known = max(_NEAR * view.distance, 2.0), min(HORIZONS[2], view.count)
    for k in range(known, 0, -1):
        if view.is_own[k]:
            own, own_count = k, own_count + 1
            if other:  # each step fades the earlier ones
                habit += 0.3 * (_clip(view.offsets[other] - view.offsets[k], 4 * reach) - habit)
                old_habit += 0.05 * (abs(habit) - old_habit)
        else:
            other = k
            if k <= 2 * HORIZONS[0]:
                agreeing += abs(view.offsets[k]) <= reach
                opposing += abs(view.offsets[k]) > reach
    at = put(out, at, (view.offsets[own], float(own), view.offsets[other], float(other)))
    run = seconded = 0  # values in a row at its level, and those of other origins among them
    while run < known and abs(view.offsets[run + 1]) <= reach:
        run += 1
        seconded += not view.is_own[run]
    at = put(out, at, (float(run), 3.0 * seconded))
    share = 10 * own_count / max(known, 1)
    return put(out, at, (share, habit, old_habit, float(agreeing), float(opposing)))


@kernel
def other_side(view: Record, side: float, out: Array, at: int) -> int:
    """What the spread and the other side have done. `side` is +1 if a positive offset widens."""
    if view.spreads[0] == 0:
        return put(out, at, (0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0))
    spread, known = view.spreads[0], view.count
    for k in range(known + 1):
        view.others[k] = view.offsets[k] - side * (spread - view.spreads[k])
    still = wide = moves = 0
    while still < known and abs(view.others[still + 1]) < 1e-3 + 1e-6 * spread:
        still += 1
    while wide < known and view.spreads[wide + 1] > spread / 3:
        wide += 1
    while moves < known and view.offsets[moves + 1] == 0:
        moves += 1
    for horizon in (HORIZONS[0], HORIZONS[3]):
        low, _, high = quartiles(view, view.spreads, horizon)
        at = put(out, at, (low, high, quartiles(view, view.others, horizon)[1]))
    first = min(1, known)
    return put(out, at, (view.others[first], view.others[moves], float(still), float(wide)))


@kernel
def _clip(value: float, limit: float) -> float:
    return math.copysign(min(abs(value), limit), value)
