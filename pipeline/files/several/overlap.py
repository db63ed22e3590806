"""Noticing that one input begins with ticks that another has too, which would count twice."""

from collections import Counter
from collections.abc import Sequence

import polars as pl

from pipeline.files.several.part import OPENING_TICKS, TICK_FIELDS, Part
from pipeline.files.several.series import overlap_error

_PART = "\0part"
_LEAST_STAMPS = 3  # fewer may be one sweep that was cut in two


class OverlapWatch:
    """Looks for each file's first ticks in the other files that are merged with it."""

    def __init__(self, parts: Sequence[Part]) -> None:
        self._parts = parts
        self._found: Counter[tuple[int, Part]] = Counter()
        openings = [
            part.opening.with_columns(pl.lit(number).alias(_PART))
            for number, part in enumerate(parts)
            if _is_watched(part) and part.opening["time"].n_unique() >= _LEAST_STAMPS
        ]
        self._openings = pl.concat(openings, how="diagonal") if len(openings) > 1 else None

    def look(self, part: Part, ticks: pl.DataFrame) -> None:
        """Raises InputError once another file's whole opening has come by in this one."""
        if self._openings is None or not _is_watched(part) or not ticks["time"].count():
            return
        near = self._openings.filter(
            pl.col("time").is_between(ticks["time"].min(), ticks["time"].max()),
            pl.col(_PART) != self._parts.index(part),
        )
        if near.is_empty():
            return
        own = ticks.select(TICK_FIELDS).filter(pl.col("time").is_in(near["time"].implode()))
        own = pl.concat([near.clear(), own], how="diagonal")
        fields = near.drop(_PART).columns
        for number in near.join(own, fields, how="semi", nulls_equal=True)[_PART]:
            self._found[number, part] += 1
            if self._found[number, part] == OPENING_TICKS:
                raise overlap_error(part, self._parts[number])


def _is_watched(part: Part) -> bool:
    """Files that are an origin each may well agree. A folder of results is read as it is."""
    return not (part.is_in_results or part.source.origin or part.has_only_notices)
