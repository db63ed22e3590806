"""Endings of a time that no strftime format reads, such as the abbreviation of a zone."""

import polars as pl

_OFFSETS = {"EST": -5, "EDT": -4, "CDT": -5, "MST": -7, "MDT": -6, "PST": -8, "PDT": -7}
_OFFSETS |= {"BST": 1, "CET": 1, "CEST": 2, "EET": 2, "EEST": 3, "MSK": 3, "AEST": 10, "AEDT": 11}
_OFFSETS |= {"HKT": 8, "SGT": 8, "JST": 9, "KST": 9}
"""In hours. CST and IST are left out, since each names several zones."""

_REWRITES = {
    r"([\dZ])\[[\w/+-]+\]$": "${1}",  # Java gives the zone's name after its offset
    r"^(\d{8} \d{6}) (\d{7})$": "${1}.${2}",  # NinjaTrader's fraction of a second
}


def has_odd_endings(cells: pl.Series) -> bool:
    """Whether any of these times needs `with_plain_endings`."""
    pattern = "|".join([*_REWRITES, f" (?:{'|'.join(_OFFSETS)})$"])
    return cells.dtype == pl.String and cells.str.contains(pattern).any()


def with_plain_endings(cells: pl.Series) -> pl.Series:
    """The same times, as the usual formats write them.

    >>> with_plain_endings(pl.Series(["2024-07-16 10:30:00 EDT"]))[0]
    '2024-07-16 10:30:00-04:00'
    """
    for pattern, plain in _REWRITES.items():
        cells = cells.str.replace(pattern, plain)
    return cells.str.replace_many(
        {f" {name}": f"{hours:+03}:00" for name, hours in _OFFSETS.items()}
    )
