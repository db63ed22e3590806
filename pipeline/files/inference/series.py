"""How several files fit together: which to merge by time, and what their names say."""

import itertools
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence

from pipeline.errors import InputError
from pipeline.files.inference.file_names import distinct_words, instrument_in
from pipeline.files.inference.layout import UNNAMED
from pipeline.files.inference.part import Part
from pipeline.ticks.time_text import HOUR

_SAME_DAY = 20 * HOUR
_SAME_PRICE, _OTHER_PRICE = 0.02, 0.18  # relative distances; one between them tells nothing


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


def with_known_instruments(parts: Sequence[Part], known: Collection[str]) -> list[Part]:
    """Give a file that is still unnamed the known instrument in its name, or the only one."""
    if UNNAMED in known:
        return list(parts)
    found = {part: instrument_in(part.name, known) for part in parts if part.is_unnamed}
    if len(known) == 1 and not any(found.values()):
        found = dict.fromkeys(found, next(iter(known)))
    return [
        part.with_instrument(found[part] or UNNAMED) if part in found else part for part in parts
    ]


def arrange(parts: Sequence[Part], family_of: Callable[[str], str]) -> list[list[Part]]:
    """Groups that share no family of instruments.

    Each is to be merged by time, with quotes first on a tie.
    """
    if len(parts) < 2:
        return [list(parts)]
    _refuse_copies(parts)
    by_instrument = _groups(_with_surveys(parts), str)
    with_origins = [part for group in by_instrument for part in _with_origins(group)]
    return [
        sorted(group, key=lambda part: (not part.has_quotes, part.start))
        for group in _groups(with_origins, family_of)
    ]


def _groups(parts: Iterable[Part], key_of: Callable[[str], str]) -> list[list[Part]]:
    """Files are in one group if instruments of theirs have the same key."""
    groups: list[tuple[set[str], list[Part]]] = []
    for part in parts:
        keys = set(map(key_of, part.instruments))
        joined = [group for group in groups if not group[0].isdisjoint(keys)]
        if not joined:
            groups.append((keys, [part]))
            continue
        for other_keys, members in [*joined[1:], (keys, [part])]:
            joined[0][0].update(other_keys)
            joined[0][1].extend(members)
        groups = [group for group in groups if not any(group is each for each in joined[1:])]
    return [members for _, members in groups]


def _distance(price: float, other: float) -> float:
    return abs(price - other) / max(abs(price), abs(other))


def _neighbours(parts: Sequence[Part], labels: Sequence[str]) -> Iterator[tuple[Part, Part]]:
    """The files of different labels that follow each other in time."""
    timed = sorted(zip(parts, labels, strict=True), key=lambda each: each[0].start)
    for (one, label), (other, other_label) in itertools.pairwise(timed):
        if label != other_label and one.start:
            yield one, other


def _side_by_side(parts: Sequence[Part], labels: Sequence[str]) -> bool:
    """Whether two files of different labels start within each other's first ticks."""
    return any(other.start <= one.middle for one, other in _neighbours(parts, labels))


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
    if all(labels) and (_side_by_side(parts, labels) or all(map(str.isupper, labels))):
        return labels
    if all(words) and _side_by_side(parts, words):
        return words

    # The names could be those of instruments or of pieces, so the prices have to tell.
    neighbours = list(_neighbours(parts, labels))
    prices = {part: part.first_and_last_price() for part in set().union(*neighbours)}
    leaps = {(one, other): _distance(prices[one][1], prices[other][0]) for one, other in neighbours}
    unlike = [pair for pair, leap in leaps.items() if leap > _SAME_PRICE]
    if not unlike:
        return as_one
    if all(labels) and all(leap > _OTHER_PRICE for leap in leaps.values()):
        return labels
    one, other = unlike[0]
    raise _unclear(
        one, other, f"one ends at {prices[one][1]:g} and the other begins at {prices[other][0]:g}"
    )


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


def _refuse_copies(parts: Sequence[Part]) -> None:
    seen: dict[tuple[int | str, frozenset[str]], Part] = {}
    for part in parts:
        if part.is_in_results:
            continue
        first = seen.setdefault((part.opening, part.instruments), part)
        if first is not part:
            raise InputError(
                f"{first.name} and {part.name} begin with the same ticks, which would count "
                "twice; leave one of them out"
            )


def _with_surveys(parts: Sequence[Part]) -> Iterator[Part]:
    """The first ticks tell too little of files of the same day, and of those that run backwards."""
    starts = sorted(part.start for part in parts)
    crowded = {
        at for pair in itertools.pairwise(starts) if pair[1] - pair[0] < _SAME_DAY for at in pair
    }
    for part in parts:
        layout = part.guess.layout
        may_have_more = "instrument" in layout.columns and part.start in crowded
        yield part.surveyed() if may_have_more or layout.is_newest_first else part


def _with_origins(parts: list[Part]) -> list[Part]:
    """Files of one kind that run side by side, and name no origin, are one origin each."""
    label_of = dict(zip(parts, distinct_words([part.name for part in parts]), strict=True))
    origins: set[Part] = set()
    for has_quotes in (True, False):
        own = [part for part in parts if part.has_quotes == has_quotes and not part.is_in_results]
        labels = [label_of[part] for part in own]
        if all(labels) and _side_by_side(own, labels):
            origins.update(part for part in own if "origin" not in part.guess.layout.columns)
    return [part.with_origin(label_of[part]) if part in origins else part for part in parts]
