"""RiskMetrics tick by tick (eq. 20), for one instrument or for the covariances of several.

The paper divides the average of squared smoothed returns by 93/128, which is what a random walk
of unit variance gives once it has been sampled densely for days. Here the divisor is what that
walk would give at the ticks that there really were. It tends to 93/128, and also holds from the
first tick on, for sparse ticks, and through an instrument's silence.
"""

import math
from typing import NamedTuple

import numpy as np

from pipeline.compiled import Array, Record, entry_point, kernel
from pipeline.operators.ema import decay, iterate, push
from pipeline.ticks.records import NO_TIME
from pipeline.ticks.time_text import DAY

NOW, SETTLED = range(2)

_STAGES = 4  # of a quarter of a day each, so that their range is one day
_LINKS = _STAGES + 1
_LARGEST = 1e100  # the square of a larger value, or a NaN, would spoil the state for good

MEMBER = np.dtype(
    [
        ("time", "<i8"),  # of the last tick, in working time, or NO_TIME
        ("age", "<f8"),  # working days from the first tick to the last
        ("x", "<f8"),
        ("chain", "<f8", (_LINKS,)),  # x and its iterated EMAs, less x
        ("walk", "<f8", (_LINKS, _LINKS)),  # the chain's covariances, were x the random walk
        ("divisor", "<f8"),  # the EMA of the last of them
    ]
)

READING = np.dtype(
    [
        ("variance", "f8"),  # of the weighted sum, per working day; NaN until it can be told
        ("age", "f8"),  # of the youngest member, in working days
        ("is_late", "?"),  # another member had a later tick already
        ("stalest", "i8"),  # the member whose last tick is oldest,
        ("staleness", "f8"),  # and by how many working days
    ],
    align=True,
)


class Moments(NamedTuple):
    """The state of a group of instruments, NOW and as it was SETTLED before the latest time.

    A tick that shares its time with others redoes the step from the settled state. So instruments
    that move together are seen to, whichever is listed first.
    """

    members: Array
    products: Array
    """The EMA of each pair's product of smoothed returns, in the lower triangle."""

    range_days: float


def fresh_moments(count: int, range_days: float) -> Moments:
    """The state before any tick."""
    members = np.zeros((2, count), MEMBER)
    members["time"] = NO_TIME
    return Moments(members, np.zeros((2, count, count)), float(range_days))


@entry_point
def track_variance(
    moments: Moments, times: Array, which: Array, values: Array, weights: Array
) -> Array:
    """A READING after each tick, for the sum of the members with these weights."""
    members, products = moments.members[NOW], moments.products[NOW]
    readings, scaled, scratch = (
        np.zeros(len(times), READING),
        np.empty(len(members)),
        np.empty(_LINKS),
    )
    for i in range(len(times)):
        _enter(moments, times[i], which[i], values[i], scratch)
        reading, newest, variance = readings[i], _newest(members), 0.0
        reading.age, reading.is_late = math.inf, times[i] < newest
        for j in range(len(members)):
            scaled[j] = weights[j] / math.sqrt(members[j].divisor) if weights[j] else 0.0
            for k in range(j):
                variance += 2 * scaled[j] * scaled[k] * products[j, k]
            variance += scaled[j] ** 2 * products[j, j]
            reading.age = min(reading.age, members[j].age)
            if members[j].time < members[reading.stalest].time:
                reading.stalest = j
        oldest = members[reading.stalest].time
        reading.staleness = math.inf if oldest == NO_TIME else _days(oldest, newest)
        reading.variance = max(variance, 0.0) if math.isfinite(variance) else math.nan
    return readings


@entry_point
def track_covariances(moments: Moments, times: Array, which: Array, values: Array) -> Array:
    """After each tick, the daily covariance of its member with every member."""
    members, products = moments.members[NOW], moments.products[NOW]
    rows, scratch = np.empty((len(times), len(members))), np.empty(_LINKS)
    for i in range(len(times)):
        j = which[i]
        _enter(moments, times[i], j, values[i], scratch)
        for k in range(len(members)):
            divisor = math.sqrt(members[j].divisor * members[k].divisor)
            rows[i, k] = products[max(j, k), min(j, k)] / divisor if divisor else math.nan
    return rows


@kernel
def _enter(moments: Moments, time: int, mover: int, x: float, scratch: Array) -> None:
    """Take in a tick. The other members' prices stand meanwhile."""
    if not abs(x) < _LARGEST:
        return
    now, settled = moments.members[NOW], moments.members[SETTLED]
    if time > _newest(now):
        for j in range(len(now)):
            settled[j] = now[j]
            for k in range(j + 1):
                moments.products[SETTLED, j, k] = moments.products[NOW, j, k]
    if now[mover].time == NO_TIME:
        settled[mover].x, settled[mover].time = x, time if time <= _newest(settled) else NO_TIME
    now[mover].time, now[mover].x = time, x
    _step(moments, _days(_newest(settled), _newest(now)), scratch)


@kernel
def _step(moments: Moments, days: float, scratch: Array) -> None:
    """From the settled state to the members' latest times and values."""
    now, settled = moments.members[NOW], moments.members[SETTLED]
    inner_mu, inner_nu = decay(days * _STAGES)
    mu, nu = decay(days / moments.range_days)
    for j in range(len(now)):
        member, was = now[j], settled[j]
        time, x, own_days = member.time, member.x, _days(was.time, member.time)
        now[j] = was
        member.time, member.x, member.age = time, x, was.age + own_days
        _shift(member.chain, x - was.x, inner_mu, inner_nu)
        _walk_on(member, own_days, inner_mu, inner_nu, scratch)
        member.divisor = iterate(was.divisor, was.walk[-1, -1], member.walk[-1, -1], mu, nu)
        for k in range(j + 1):
            before, after = (
                was.chain[-1] * settled[k].chain[-1],
                member.chain[-1] * now[k].chain[-1],
            )
            product = moments.products[SETTLED, j, k]
            moments.products[NOW, j, k] = iterate(product, before, after, mu, nu)


@kernel
def _shift(chain: Array, move: float, mu: float, nu: float) -> None:
    """Move the series of a chain that is measured from that series."""
    push(chain, move, mu, nu)
    for k in range(_LINKS):
        chain[k] -= move


@kernel
def _walk_on(member: Record, variance: float, mu: float, nu: float, response: Array) -> None:
    """A step is linear, chain′ = A chain + b move, so its covariances become A P Aᵀ + b bᵀ var."""
    walk = member.walk
    for j in range(1, _LINKS):
        push(walk[j], 0.0, mu, nu)
    for j in range(1, _LINKS):
        for k in range(1, j):
            walk[j, k], walk[k, j] = walk[k, j], walk[j, k]
    response[:] = 0.0
    _shift(response, 1.0, mu, nu)
    for j in range(1, _LINKS):
        push(walk[j], 0.0, mu, nu)
        for k in range(1, _LINKS):
            walk[j, k] += response[j] * response[k] * variance


@kernel
def _newest(members: Array) -> int:
    """The group's clock. It is not stored, so it recovers from a tick that was dated too late."""
    newest = NO_TIME
    for j in range(len(members)):
        newest = max(newest, members[j].time)
    return newest


@kernel
def _days(start: int, end: int) -> float:
    return 0.0 if start == NO_TIME or end <= start else (end - start) / DAY
