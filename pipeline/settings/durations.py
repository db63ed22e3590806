"""Lengths of time as people write them."""

import re
from fractions import Fraction

from pipeline.errors import InputError

_MILLISECONDS = {"ms": 1, "s": 1000, "m": 60_000, "min": 60_000, "h": 3_600_000, "d": 86_400_000}


def nanoseconds(text: str) -> int:
    """Read a number with a unit.

    >>> nanoseconds("1.5s"), nanoseconds("5m") == nanoseconds("300 s")
    (1500000000, True)
    """
    found = re.fullmatch(r"(\d{1,9}(?:\.\d{1,20})?) ?(ms|s|min|m|h|d)", text)
    if not found:
        raise InputError(f"{text!r} is no length of time; write one like 250ms, 30s, 5m, 1h or 2d")
    return round(Fraction(found[1]) * _MILLISECONDS[found[2]] * 10**6)
