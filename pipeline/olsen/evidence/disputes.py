"""An origin that has long stood apart from all the others.

Then two levels take turns, and neither is an outlier among its neighbours. Several origins outvote
one. Between two, the one that leapt is wrong, and if neither did, the one with fewer ticks.
"""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.evidence.history import is_market_of_its_own, sample_at
from pipeline.olsen.state.layout import HORIZON

UNDISPUTED, UPHELD, OUTVOTED = range(3)

_TURNS = 8  # the latest changes of origin, at each of which the two sides must have been apart
_RECENT = 16  # values, among which the others must have had one
_APART, _FAR = 8.0, 20.0  # usual steps or spreads; only what is far is rejected
_MAJORITY = 1.25  # times the ticks of the other side


@kernel
def settle_dispute(history: Record, place: int, noise: float) -> int:
    """UNDISPUTED, or whether the value at `place` is UPHELD or OUTVOTED.

    Origins that lie within the `noise` of each other are not apart.
    """
    value = sample_at(history, place)
    if is_market_of_its_own(history, value.origin):
        return UNDISPUTED
    gap, least_gap, start, has_several_others = _gaps(history, place, noise)
    if least_gap == 0:
        return UNDISPUTED
    own_count, own_step, own_leap = _path(history, place, value.origin, True)
    other_count, other_step, other_leap = _path(history, place, value.origin, False)
    spread = max(value.spread, sample_at(history, start).spread)
    step = max(min(own_step, other_step), spread)
    if least_gap < _APART * step:
        return UNDISPUTED

    has_leapt, have_others_leapt = own_leap > least_gap / 2, other_leap > least_gap / 2
    if has_several_others or has_leapt != have_others_leapt:
        is_wrong = has_several_others or has_leapt
    elif has_leapt or max(own_count, other_count) < _MAJORITY * min(own_count, other_count):
        return UNDISPUTED
    else:
        is_wrong = own_count < other_count
    if is_wrong:  # but an origin that stands still outvotes none
        return OUTVOTED if gap >= _FAR * step and other_step < math.inf else UNDISPUTED
    return UPHELD if own_step < math.inf and not has_leapt else UNDISPUTED


@kernel
def _gaps(history: Record, place: int, noise: float) -> tuple[float, float, int, bool]:
    """How far the value's origin lies from the others now, and at least, at its latest turns.

    Also gives the place of the others' latest value, and whether they are several. The least gap
    is 0 if the origins have not been taking turns.
    """
    value = own = sample_at(history, place)
    gap, least, turns, start, is_several = 0.0, math.inf, 0, place, False
    for before in range(place - 1, max(place - HORIZON, 0) - 1, -1):
        earlier, later = sample_at(history, before), sample_at(history, before + 1)
        if earlier.origin == value.origin:
            own = earlier
            if turns == 0 and place - before >= _RECENT:
                break
            continue
        if start == place:
            gap, start = abs(value.x - earlier.x), before
        is_several |= earlier.origin != sample_at(history, start).origin
        least = min(least, abs(own.x - earlier.x))
        if least <= max(_APART * max(earlier.spread, own.spread), noise):
            break
        turns += later.origin == value.origin
        if turns == _TURNS:
            return gap, least, start, is_several
    return 0.0, 0.0, start, False


@kernel
def _path(history: Record, place: int, origin: int, is_own: bool) -> tuple[int, float, float]:
    """One side's number of values up to `place`, its usual step, and its largest one.

    The usual step leaves the largest out. It is infinite if the side has hardly moved.
    """
    count, moves, total, largest, last = 0, 0, 0.0, 0.0, math.nan
    for before in range(place, max(place - HORIZON, 0) - 1, -1):
        sample = sample_at(history, before)
        if (sample.origin == origin) == is_own:
            step, last, count = abs(sample.x - last), sample.x, count + 1
            if step > 0:
                moves, total, largest = moves + 1, total + step, max(largest, step)
    return count, (total - largest) / (moves - 1) if moves > 2 else math.inf, largest
