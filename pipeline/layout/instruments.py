"""An instrument that is named by several columns, such as a ticker and its share class."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from pipeline.layout.names import FALLBACK_INSTRUMENTS, named

_SUFFIX = "(?:sym|symbol|ticker)suffix|suffix|shareclass|shrcls"
_TERMS = (
    "(?:expiry|expiration|maturity|delivery)(?:date|month)?|exdate|contractmonth|tenor",
    "strike(?:price|px)?",
    "putcall|callput|right|optiontype|cpflag|cp",
)
_CURRENCIES = (
    "base(?:ccy|currency|asset)?|ccy1|currency1|from(?:ccy|currency)",
    "(?:quote|term|counter)(?:ccy|currency|asset)?|ccy2|currency2|to(?:ccy|currency)",
)


class Qualifier(NamedTuple):
    """A column whose value is added to an instrument's name, after a `mark`."""

    column: str
    mark: str
    plain: str = ""
    """The value that adds nothing."""

    only_without_digits: bool = False
    """A name with digits, such as ESU4, usually spells its contract out."""


def qualified(name: str, qualifiers: Sequence[Qualifier], values: Sequence[str | None]) -> str:
    """A name with its qualifiers. One that has them already stays, so results can be read again.

    >>> [qualified(name, [Qualifier("suffix", ".")], ["B"]) for name in ("BRK", "BRK.B")]
    ['BRK.B', 'BRK.B']
    """
    has_digits = re.search(r"\d", name)
    for qualifier, value in zip(qualifiers, values, strict=True):
        if not value or value == qualifier.plain or (has_digits and qualifier.only_without_digits):
            continue
        if qualifier.mark + value not in name:
            name += qualifier.mark + value
    return name


def find_stand_in(names: Collection[str]) -> tuple[str | None, tuple[Qualifier, ...]]:
    """What names the instrument where no column does: two currencies, or a derivative's root."""
    base, quote = (named(names, pattern) for pattern in _CURRENCIES)
    if base and quote:
        return base, (Qualifier(quote, "/"),)
    roots = (named(names, word) for word in FALLBACK_INSTRUMENTS.split())
    return next(filter(None, roots), None), ()


def find_qualifiers(names: Collection[str]) -> tuple[Qualifier, ...]:
    """The columns of a share class and of a contract's terms."""
    suffix = named(names, _SUFFIX)
    terms = filter(None, (named(names, pattern) for pattern in _TERMS))
    found = [Qualifier(suffix, ".")] if suffix else []
    return (*found, *(Qualifier(name, " ", only_without_digits=True) for name in terms))
