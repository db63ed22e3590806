"""What the names of several files say about the instruments and the origins in them."""

import calendar
import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath

_ENDINGS = re.compile(
    r"(?i)(\.(csv|tsv|txt|jsonl?|ndjson|parquet|feather|arrows?|ipc|xlsx|gz|bz2|xz|zst|zip))+$"
)
_WORD = re.compile(r"[^\W_]*[^\W\d_][^\W_]*")  # not a bare number, which is taken for a date
_KINDS = re.compile(r"(?i)trades?|quotes?|n?bbo")
_DATES = (*calendar.month_name, *calendar.month_abbr, *calendar.day_name, *calendar.day_abbr)
_PIECES = frozenset(
    {date.lower() for date in _DATES}
    | {
        "sept",
        "hour",
        "day",
        "week",
        "month",
        "quarter",
        "year",
        "morning",
        "afternoon",
        "am",
        "pm",
    }
    | {"part", "chunk", "batch", "file", "sheet", "first", "second", "third", "last", "rest"}
    | {"old", "new", "early", "late", "earlier", "later", "before", "after", "today", "yesterday"}
)
_NUMBERED = re.compile(
    r"(?=.*\d)[a-f\d]+"  # a hash
    r"|(?i:\d+(?:[dhmqtwz]\d*)+|[dhmpqvwy]\d+)"  # as in 2024Q1 or v2
)


def distinct_words(paths: Sequence[str], *, without_pieces: bool = False) -> list[str]:
    """What is left of each file's name without numbers, and without what all begin or end with.

    `without_pieces` also leaves out the words that name a piece of a series, such as a month.

    >>> distinct_words(["DAT_EURUSD_T_202401.csv", "DAT_EURUSD_T_202402.csv", "DAT_USDJPY_T.zip"])
    ['EURUSD', 'EURUSD', 'USDJPY']
    >>> distinct_words(["EUR_USD.csv", "USD_JPY.csv"]), distinct_words(["ibm/1.csv", "ge/1.csv"])
    (['EUR_USD', 'USD_JPY'], ['ibm', 'ge'])
    >>> distinct_words(["IBM_jan.csv", "IBM_day32.csv", "GE_2024Q1.csv"], without_pieces=True)
    ['IBM', 'IBM', 'GE']
    """
    files = [PurePath(_ENDINGS.sub("", path)) for path in paths]
    words = [_words_of(file.name, without_pieces) for file in files]
    if all(each == words[0] for each in words):
        words = [_words_of(str(file.parent), without_pieces) for file in files]
    for _ in ("the beginning", "the end"):
        while all(each and each[0] == words[0][0] for each in words):
            words = [each[1:] for each in words]
        words = [each[::-1] for each in words]
    return ["_".join(each) for each in words]


def own_words(path: str) -> str:
    """The words of one file's name, less those for a piece or a kind of ticks.

    >>> own_words("fx/EUR_USD_quotes_jan.csv")
    'EUR_USD'
    """
    return "_".join(_words_of(PurePath(_ENDINGS.sub("", path)).name, without_pieces=True))


def is_dated(path: str) -> bool:
    """Whether the name of a file or of its folder has a year, a month or a weekday."""
    path = "/".join(PurePath(path).parts[-2:])
    words = re.findall(r"[^\W\d_]+", path)
    has_year = re.search(r"(?<!\d)(?:19|20)\d\d(?:[01]\d)?(?:[0-3]\d)?(?!\d)", path)
    return bool(has_year) or any(word.title() in _DATES for word in words)


def instrument_in(path: str, instruments: Iterable[str]) -> str | None:
    """The longest of these instruments that stands in a file's path as a word.

    >>> instrument_in("fx/EURUSD_feb.csv", ["EUR", "EURUSD", "USDJPY"])
    'EURUSD'
    """
    words = "/" + re.sub(r"[\W_]+", "/", _ENDINGS.sub("", path)) + "/"
    found = [name for name in instruments if "/" + re.sub(r"[\W_]+", "/", name) + "/" in words]
    return max(found, key=len, default=None)


def _words_of(text: str, without_pieces: bool) -> list[str]:
    words = [word for word in _WORD.findall(text) if not _KINDS.fullmatch(word)]
    return [word for word in words if not (without_pieces and _is_piece(word))]


def _is_piece(word: str) -> bool:
    if _NUMBERED.fullmatch(word) or (len(word) == 1 and word.islower()):
        return True
    return word.strip("0123456789").lower() in _PIECES
