"""Whether a market rests at weekends, which shows in the hours that it is active on Saturdays."""

from pipeline.compiled import kernel

_A_SATURDAY = 2 * 24 + 2  # in hours; from 02:00 UTC, when America's evening trading has ended
_WEEK = 7 * 24
_LEAST_HOURS = 6  # of Saturdays, which must have passed
_LEAST_SHARE = 1 / 3  # of its usual activity that a continuous market has on a Saturday


@kernel
def is_saturday(hour: int) -> bool:
    """Whether an hour, counted from 1970, lies in a Saturday."""
    return (hour - _A_SATURDAY) % _WEEK < 24


@kernel
def has_seen_saturday(first: int, last: int) -> bool:
    """Whether enough of one lies between two hours to tell how the market spends it."""
    return _saturday_hours(last) - _saturday_hours(first) >= _LEAST_HOURS


@kernel
def rests(on_saturdays: int, in_all: int, first: int, last: int) -> bool:
    """Whether the active hours are far fewer on Saturdays than those days' share of the time."""
    share = (_saturday_hours(last) - _saturday_hours(first)) / (last - first)
    return on_saturdays < _LEAST_SHARE * share * in_all


@kernel
def _saturday_hours(hour: int) -> int:
    """How many hours of Saturdays there have been, from some fixed time up to this hour."""
    weeks, into = divmod(hour - _A_SATURDAY, _WEEK)
    return 24 * weeks + min(into, 24)
