"""The instruments of files that name none, told by the files' names and their prices."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

from pipeline.errors import InputError
from pipeline.files.options import EarlierRun
from pipeline.files.several.file_names import distinct_words, instrument_in, is_dated, own_words
from pipeline.files.several.part import Part, neighbours_of, side_by_side
from pipeline.layout.layout import UNNAMED

_SAME_PRICE, _OTHER_PRICE = 0.02, 0.18  # relative distances; one between them tells nothing
_FAR_PRICE = 0.3  # at which even numbered files are in doubt


def with_instruments(parts: Sequence[Part]) -> list[Part]:
    """Name the instruments of files that name none, where they are not all the same one."""
    unnamed = [part for part in parts if part.is_unnamed]
    if not unnamed or len(parts) < 2:
        return list(parts)
    known = set().union(*(part.instruments for part in parts)) - {UNNAMED}
    if len(known) <= 1 and _are_trades_and_quotes(parts, has_name=bool(known)):
        labels = [next(iter(known), UNNAMED)] * len(unnamed)
    else:
        labels = _instruments_by_name(unnamed)
    _refuse_mixtures(unnamed, labels)
    label_of = dict(zip(unnamed, labels, strict=True))
    return [part.with_instrument(label_of[part]) if part in label_of else part for part in parts]


def with_known_instruments(parts: Sequence[Part], earlier: EarlierRun) -> list[Part]:
    """Let the files that are still unnamed carry on the instruments of an earlier run."""
    known = set(earlier.instruments) - {UNNAMED}
    found = {
        part: instrument_in(part.name, known) or _other_ticker(part.name, earlier.nameless_file)
        for part in parts
        if part.is_unnamed
    }
    if len(earlier.instruments) == 1 and not any(found.values()):
        found = dict.fromkeys(found, next(iter(earlier.instruments)))
    return [
        part.with_instrument(found[part] or UNNAMED) if part in found else part for part in parts
    ]


def _other_ticker(name: str, earlier_name: str | None) -> str | None:
    """A file's ticker, if the nameless file of an earlier run was named after another."""
    labels = distinct_words([earlier_name or name, name], without_pieces=True)
    return labels[1] if _are_tickers(labels, [earlier_name or name, name]) else None


def _are_tickers(labels: Sequence[str], names: Sequence[str]) -> bool:
    """Whether the names say nothing but a word in capitals, apart from dates and the like."""
    return all(
        label.isupper() and own_words(name) in (label, "")
        for label, name in zip(labels, names, strict=True)
    )


def _are_trades_and_quotes(parts: Sequence[Part], has_name: bool) -> bool:
    """Whether the files are one instrument's trades and its quotes."""
    labels = distinct_words([part.name for part in parts], without_pieces=True)
    owners = [part.is_unnamed for part in parts] if has_name else labels
    kinds = [part.has_quotes for part in parts]
    limit = _SAME_PRICE if all(map(str.isupper, labels)) else _OTHER_PRICE
    is_one_level = all(_distance(part.level, parts[0].level) < limit for part in parts)
    return len(set(kinds)) == len(set(zip(owners, kinds, strict=True))) == 2 and is_one_level


def _instruments_by_name(parts: Sequence[Part]) -> list[str]:
    """Each file's instrument: the words in which its name differs, or UNNAMED if all are one."""
    names, as_one = [part.name for part in parts], [UNNAMED] * len(parts)
    words, labels = distinct_words(names), distinct_words(names, without_pieces=True)
    if any(labels):  # beside IBM, MAR is a ticker and no month
        labels = [
            label or (word if word.isupper() else "")
            for label, word in zip(labels, words, strict=True)
        ]
    if all(labels) and (side_by_side(parts, labels) or _are_tickers(labels, names)):
        return labels
    if all(words) and side_by_side(parts, words):
        return words

    # The names could be those of instruments or of pieces, so the prices have to tell.
    leaps = _leaps(list(neighbours_of(parts, labels)))
    unlike = [leap for leap in leaps if leap.distance > _SAME_PRICE]
    is_clear = all(map(str.isupper, labels)) or all(leap.distance > _OTHER_PRICE for leap in leaps)
    if unlike and all(labels) and is_clear:
        return labels
    if not unlike:  # 7203.csv and 6758.csv may be two stocks, but 2024.csv may follow a split
        far_apart = [
            (one, other)
            for one, other in neighbours_of(parts, names)
            if _distance(one.level, other.level) > _FAR_PRICE
            and not (is_dated(one.name) and is_dated(other.name))
            and other.start > one.middle
        ]
        unlike = [leap for leap in _leaps(far_apart) if leap.distance > _FAR_PRICE]
    if unlike:
        one, other, end, start, _ = unlike[0]
        raise _unclear(one, other, f"one ends at {end:g} and the other begins at {start:g}")
    return as_one


class _Leap(NamedTuple):
    """From the last prices of one file to the first of the next."""

    one: Part
    other: Part
    end: float
    start: float
    distance: float


def _leaps(neighbours: Sequence[tuple[Part, Part]]) -> list[_Leap]:
    prices = {part: part.first_and_last_price() for part in set().union(*neighbours)}
    leaps = []
    for one, other in neighbours:
        end, start = prices[one][1], prices[other][0]
        leaps.append(_Leap(one, other, end, start, _distance(end, start)))
    return leaps


def _refuse_mixtures(parts: Sequence[Part], labels: Sequence[str]) -> None:
    """One instrument does not have two levels at the same time."""
    timed = sorted(zip(parts, labels, strict=True), key=lambda each: (each[1], each[0].start))
    for (one, label), (other, other_label) in itertools.pairwise(timed):
        is_beside = label == other_label and 0 < other.start < one.middle
        if is_beside and _distance(one.level, other.level) > _OTHER_PRICE:
            raise _unclear(
                one, other, f"they run side by side at {one.level:g} and {other.level:g}"
            )


def _unclear(one: Part, other: Part, finding: str) -> InputError:
    return InputError(
        f"{one.name} and {other.name} name no instrument, and {finding}. If they are one "
        "instrument, give --instrument NAME. If not, name each file after its own, as in IBM.csv"
    )


def _distance(price: float, other: float) -> float:
    return abs(price - other) / max(abs(price), abs(other))
