"""How several files fit together: one after another in time, or side by side as instruments."""

import itertools
import re
from collections.abc import Sequence
from pathlib import PurePath
from typing import NamedTuple

from pipeline.files.guess import Guess
from pipeline.files.layout import UNNAMED

_ENDINGS = re.compile(r"(\.(csv|tsv|txt|jsonl?|ndjson|parquet|gz|bz2|xz|zip))+$", re.IGNORECASE)
_WORD = re.compile(r"[^\W_]*[^\W\d_][^\W_]*")  # not a bare number, which is taken for a date
_FIRST_TICKS = 9  # their median is the start, so that one wrong stamp does not move it


class Part(NamedTuple):
    """One file, and what its first ticks showed."""

    guess: Guess
    start: float
    middle: float
    instruments: set[str]

    @classmethod
    def of(cls, guess: Guess) -> "Part":
        """The ticks themselves are let go, since there may be thousands of files."""
        times = guess.sample["time"].to_physical().to_frame()
        start, middle = (each.median().item() or 0 for each in (times.head(_FIRST_TICKS), times))
        light = Guess(guess.table, guess.layout, guess.sample.clear(), guess.description)
        return cls(light, start, middle, set(guess.sample["instrument"].unique()))


def in_order(parts: Sequence[Part]) -> list[Guess]:
    """Sort the parts of one series by time, since a shell sorts April before January."""
    instruments = [part.instruments for part in parts]
    if sum(map(len, instruments)) > len(set().union(*instruments)):
        parts = sorted(parts, key=lambda part: part.start)
    return [part.guess for part in parts]


def instruments_by_name(parts: Sequence[Part]) -> list[str] | None:
    """Each file's instrument, if the files name none and yet run side by side in time."""
    if len(parts) < 2 or any(part.instruments - {UNNAMED} for part in parts):
        return None
    names = distinct_words([part.guess.table.name for part in parts])
    timed = sorted(zip(parts, names, strict=True), key=lambda each: each[0].start)
    for (first, name), (second, other) in itertools.pairwise(timed):
        if name != other and first.start and second.start <= first.middle:
            return names if all(names) else None
    return None


def distinct_words(paths: Sequence[str]) -> list[str]:
    """What is left of each file's name without numbers, and without what all begin or end with.

    >>> distinct_words(["DAT_EURUSD_T_202401.csv", "DAT_EURUSD_T_202402.csv", "DAT_USDJPY_T.zip"])
    ['EURUSD', 'EURUSD', 'USDJPY']
    >>> distinct_words(["EUR_USD.csv", "USD_JPY.csv"]), distinct_words(["ibm/1.csv", "ge/1.csv"])
    (['EUR_USD', 'USD_JPY'], ['ibm', 'ge'])
    """
    files = [PurePath(_ENDINGS.sub("", path)) for path in paths]
    words = [_WORD.findall(file.name) for file in files]
    if all(each == words[0] for each in words):
        words = [_WORD.findall(str(file.parent)) for file in files]
    for _ in ("the beginning", "the end"):
        while all(each and each[0] == words[0][0] for each in words):
            words = [each[1:] for each in words]
        words = [each[::-1] for each in words]
    return ["_".join(each) for each in words]
