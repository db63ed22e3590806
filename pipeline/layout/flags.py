"""What the usual values of a cancel flag say of a row."""

import re

from pipeline.ticks.records import Flag

_CANCEL_WORDS = re.compile("cancel|cancell?ed|cancellation|canc|cxl|bust|busted")
_CORRECTION_WORDS = re.compile("correct(ed|ion)?|amend(ed|ment)?|amnd|replace(d|ment)?")
_TRUE_WORDS = ("true", "t", "y", "yes")

_TAQ_CANCELS = ("10", "11")
_TAQ_OLD_DATA = "12"  # it repeats a trade as it was before its correction, under that trade's id


def usual_flag(cell: str, column: str) -> Flag:
    """What a cell means if nobody has named the codes.

    A true value means what the column's name says. But 1 in a column of corrections is TAQ's code
    for a trade that holds its corrected data already.

    >>> [usual_flag("1", "cancelled").name, usual_flag("1", "CORR").name]
    ['CANCEL', 'NONE']
    >>> usual_flag("ALGO,AMND", "cancel_flag").name
    'CORRECTION'
    """
    words, is_of_corrections = _words(cell), "corr" in column.casefold()
    if column.startswith("input_"):  # earlier verdicts, in which this word marks the trade itself
        words.discard("replaced")
    if any(map(_CANCEL_WORDS.fullmatch, words)):
        return Flag.CANCEL
    if any(map(_CORRECTION_WORDS.fullmatch, words)):
        return Flag.CORRECTION
    if cell.casefold() in _TRUE_WORDS:
        return Flag.CORRECTION if is_of_corrections else Flag.CANCEL
    return Flag.CANCEL if cell == "1" and not is_of_corrections else Flag.NONE


def excluded_flag(code: str, is_taq: bool) -> Flag:
    """What a code means that the user or TAQ excludes.

    >>> [excluded_flag(code, is_taq=True).name for code in ("8", "10", "12")]
    ['EXCLUDED', 'CANCEL', 'EXCLUDED']
    """
    if is_taq:
        return Flag.CANCEL if code in _TAQ_CANCELS else Flag.EXCLUDED
    if code == _TAQ_OLD_DATA:  # vendors pass TAQ's codes on under other names
        return Flag.EXCLUDED
    return Flag.CORRECTION if any(map(_CORRECTION_WORDS.fullmatch, _words(code))) else Flag.CANCEL


def _words(cell: str) -> set[str]:
    return {word.strip(" []'\"") for word in re.split("[,;|]", cell.casefold())}
