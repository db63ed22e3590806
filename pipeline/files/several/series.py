"""How several files fit together: which to merge by time, and which are an origin each."""

import itertools
import os
from collections.abc import Callable, Iterable, Iterator, Sequence

from pipeline.errors import InputError
from pipeline.files.several.file_names import distinct_words
from pipeline.files.several.part import OPENING_TICKS, Part, side_by_side
from pipeline.ticks.time_text import HOUR

_SAME_DAY = 20 * HOUR


def arrange(parts: Sequence[Part], family_of: Callable[[str], str]) -> list[list[Part]]:
    """Groups that share no family of instruments.

    Each is to be merged by time, with quotes first and notices last on a tie.
    """
    if len(parts) < 2:
        return [list(parts)]
    _refuse_copies(parts)
    by_instrument = _groups(_read_where_needed(parts), str)
    with_origins = [part for group in by_instrument for part in _with_origins(group)]
    return [
        sorted(group, key=lambda part: (part.has_only_notices, not part.has_quotes, part.start))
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


def overlap_error(one: Part, other: Part) -> InputError:
    return InputError(
        f"{other.name} begins with ticks that {one.name} has too, which would count twice; "
        "leave one of them out, or clean them into a folder one after the other"
    )


def _refuse_copies(parts: Sequence[Part]) -> None:
    """A copy would pass for another origin. A file of few ticks is known by its path alone."""
    seen: dict[str, Part] = {}
    for part in (part for part in parts if not part.is_in_results):
        is_short = part.opening.height < OPENING_TICKS
        key = os.path.realpath(part.name) if is_short else part.opening.write_csv()
        if seen.setdefault(key, part) is not part:
            raise overlap_error(seen[key], part)


def _read_where_needed(parts: Sequence[Part]) -> Iterator[Part]:
    """The first ticks tell too little of files of the same day, and of those out of order."""
    starts = sorted(part.start for part in parts)
    crowded = {
        at for pair in itertools.pairwise(starts) if pair[1] - pair[0] < _SAME_DAY for at in pair
    }
    for part in parts:
        may_have_more = "instrument" in part.source.layout.columns and part.start in crowded
        is_in_order = part.source.order == "oldest-first"
        yield part if is_in_order and not may_have_more else part.read_through()


def _with_origins(parts: list[Part]) -> list[Part]:
    """Files of one kind that run side by side, and name no origin, are one origin each."""
    label_of = dict(zip(parts, distinct_words([part.name for part in parts]), strict=True))
    origins: set[Part] = set()
    for has_quotes in (True, False):
        own = [part for part in parts if part.has_quotes == has_quotes and not part.is_in_results]
        own = [part for part in own if not part.has_only_notices]
        labels = [label_of[part] for part in own]
        if all(labels) and side_by_side(own, labels):
            origins.update(part for part in own if "origin" not in part.source.layout.columns)
    return [part.with_origin(label_of[part]) if part in origins else part for part in parts]
