"""Whether two inputs hold the same ticks, as a copy, a longer export or a corrected one does.

One row proves nothing, since two venues or two trades of one second often agree in time and price.
So two inputs are compared over all the time that they share. The functions here take frames of the
keys of `replacement.py`, and give columns of the new side the ending `_new`.
"""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl

from pipeline.errors import InputError
from pipeline.files.formats.sources import STANDARD_INPUT
from pipeline.layout.layout import UNNAMED

_LONG_ROWS = 20  # an overlap of fewer may be late ticks at the seam of two files
_LEAST_STAMPS = 3  # at which a short overlap has to agree
_LEAST_SEAM_ROWS = 5  # or else so many rows, with none left over on either side
_MOSTLY = 0.5
_CORRECTED = 0.9  # the share of its ticks that a file keeps when it is delivered again

_SPAN = ["series", "date"]
_PAIR = ["input", "input_new"]


class Overlaps(NamedTuple):
    inputs: pl.DataFrame
    """For each two inputs that share some time, whether they have the same ticks."""

    pairs: pl.DataFrame
    """Each old row that agrees with a new one, by chance or not."""

    old_inside: pl.DataFrame
    """The old rows in the shared times."""

    def pairs_where(self, condition: pl.Expr) -> pl.DataFrame:
        return self.pairs.join(self.inputs.filter(condition), _PAIR, how="semi")


def same_ticks(old: pl.DataFrame, new: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame]:
    """Pair the old rows with the new ones that repeat them. Also give the withdrawn old rows.

    Those lie in the time that a corrected copy of their file covers.
    Raises InputError if the ticks may or may not be the same.
    """
    overlaps = _overlaps(old, new)
    name, is_same, is_long = pl.col("name"), pl.col("is_same"), pl.col("is_long")
    is_one_file = ((name == pl.col("name_new")) & (name != STANDARD_INPUT)).fill_null(False)
    is_corrected = is_one_file & is_long & (pl.col("same") >= _CORRECTED * pl.col("more"))
    is_suspect = is_long & (pl.col("same") >= _MOSTLY * pl.col("fewer"))
    is_suspect |= is_one_file & pl.col("is_most")
    unclear = overlaps.inputs.filter(is_suspect, ~is_same, ~is_corrected)
    if unclear.height:
        first = unclear.row(0, named=True)
        raise InputError(
            f"it has ticks from {first['name'] or 'an earlier run'} for the same instrument and "
            f"time as {first['name_new']}, from {first['date']} on, and {first['same']:,} of "
            f"{first['fewer']:,} are the same. If these are other ticks, give them another origin "
            "or instrument. If they take the place of those, clean your inputs into a new folder"
        )
    withdrawn = overlaps.old_inside.join(overlaps.inputs.filter(is_corrected), _PAIR, how="semi")
    return overlaps.pairs_where(is_same | is_corrected), withdrawn


def same_ticks_under_other_names(old: pl.DataFrame, new: pl.DataFrame) -> Iterator[pl.DataFrame]:
    """Pair old rows with new ones where only one side names the origin or the instrument.

    A file's name gives those when it is cleaned with others, but not when it is cleaned alone.
    """
    for is_nameless, series in (
        (~pl.col("has_origin"), pl.struct("instrument", "is_quote").hash()),
        (pl.col("instrument") == UNNAMED, pl.col("is_quote")),
    ):
        for old_rows, new_rows in ((is_nameless, ~is_nameless), (~is_nameless, is_nameless)):
            sides = old.filter(old_rows), new.filter(new_rows)
            if all(map(len, sides)):
                overlaps = _overlaps(*(side.with_columns(series=series) for side in sides))
                yield overlaps.pairs_where(pl.col("is_same") & pl.col("is_long"))


def refuse_overlapping_inputs(new: pl.DataFrame) -> None:
    """Stop if two inputs of one run have ticks in common."""
    same = _overlaps(new, new).inputs.filter("is_same")
    if same.height:
        first = same.sort("name").row(0, named=True)
        raise InputError(
            f"{first['name']} and {first['name_new']} have the same ticks on {first['date']}, "
            "which would be in it twice; clean them into it one after the other"
        )


def _overlaps(old: pl.DataFrame, new: pl.DataFrame) -> Overlaps:
    start, end = pl.max_horizontal("start", "start_new"), pl.min_horizontal("end", "end_new")
    shared = (
        _spans(old)
        .join(_spans(new), _SPAN, suffix="_new")
        .with_columns(start=start, end=end, is_lone=pl.col("is_lone") & pl.col("is_lone_new"))
        .filter(pl.col("input") != pl.col("input_new"), pl.col("start") <= pl.col("end"))
    )
    old = old.filter(pl.col("input").is_in(shared["input"].implode()))
    new = new.filter(pl.col("input").is_in(shared["input_new"].implode()))
    tick = ["series", "time", "prices", "copy"]
    pairs = _numbered(old).join(_numbered(new), tick, suffix="_new", nulls_equal=True)

    old_inside = _inside(old, shared, "input")
    new_inside = _inside(new.rename({"input": "input_new"}), shared, "input_new")
    agreeing = pairs.drop_nulls("time").group_by(_PAIR)
    facts = [
        _row_counts(old_inside, new_inside),
        old_inside.group_by(_PAIR).agg(pl.first("name"), size=pl.sum("size")),
        new_inside.group_by(_PAIR).agg(
            name_new=pl.first("name"),
            size_new=pl.sum("size"),
            total_new=pl.first("total"),
            is_spread=pl.col("time").n_unique() > 1,
        ),
        agreeing.agg(same=pl.len(), stamps=pl.col("time").n_unique()),
    ]
    inputs = shared.group_by(_PAIR).agg(pl.col("date").min(), pl.col("is_lone").all())
    for each in facts:
        inputs = inputs.join(each, _PAIR, how="left")
    inputs = inputs.filter(pl.col("fewer") > 0).with_columns(pl.col("same", "stamps").fill_null(0))
    return Overlaps(_judged(inputs), pairs, old_inside)


def _judged(inputs: pl.DataFrame) -> pl.DataFrame:
    """Two inputs have the same ticks if all rows of the one with fewer agree, and not by chance."""
    same, fewer, size = pl.col("same"), pl.col("fewer"), pl.col("size")
    is_most = fewer >= _MOSTLY * pl.col("total_new")
    is_long = is_most | ((fewer >= _LONG_ROWS) & pl.col("is_spread"))
    has_same_sizes = (size > 0) & (size == pl.col("size_new")) & (same > 1)
    is_whole_seam = pl.col("is_even") & ((same >= _LEAST_SEAM_ROWS) | has_same_sizes)
    is_no_chance = is_long | (pl.col("stamps") >= _LEAST_STAMPS) | pl.col("is_lone") | is_whole_seam
    return inputs.with_columns(
        is_most=is_most, is_long=is_long, is_same=(same == fewer) & is_no_chance
    )


def _spans(keys: pl.DataFrame) -> pl.DataFrame:
    """When each input's series runs on each date. It `is_lone` if a stamp has just one tick."""
    time = pl.col("time")
    is_lone = (time.n_unique() == pl.len()) & pl.col("accepted").any()
    spans = keys.drop_nulls("time").group_by("input", *_SPAN)
    return spans.agg(start=time.min(), end=time.max(), is_lone=is_lone)


def _inside(keys: pl.DataFrame, shared: pl.DataFrame, input_column: str) -> pl.DataFrame:
    """One side's rows in the shared times. Those on the first or last stamp have it as `edge`."""
    time = pl.col("time")
    rows = keys.join(shared.select(*_PAIR, *_SPAN, "start", "end"), [input_column, *_SPAN])
    is_on_edge = (time == pl.col("start")) | (time == pl.col("end"))
    return rows.filter(time.is_between("start", "end")).with_columns(
        edge=pl.when(is_on_edge).then(time)
    )


def _row_counts(old_inside: pl.DataFrame, new_inside: pl.DataFrame) -> pl.DataFrame:
    """The rows of the side with `fewer` and with `more`. A file may be cut within a stamp."""
    place = [*_PAIR, *_SPAN, "edge"]
    counts = (
        old_inside.group_by(place)
        .len("old")
        .join(
            new_inside.group_by(place).len("new"),
            place,
            how="full",
            coalesce=True,
            nulls_equal=True,
        )
    )
    counts = counts.with_columns(pl.col("old", "new").fill_null(0))
    fewer, more = pl.min_horizontal("old", "new"), pl.max_horizontal("old", "new")
    return counts.group_by(_PAIR).agg(
        fewer=fewer.sum(),
        more=pl.when(pl.col("edge").is_null()).then(more).otherwise(fewer).sum(),
        is_even=(fewer == more).all(),
    )


def _numbered(keys: pl.DataFrame) -> pl.DataFrame:
    """Number the equal ticks of an input, so that three of them match three and no more."""
    equal = ("input", "series", "time", "prices")
    return keys.with_columns(copy=pl.col("index").cum_count().over(equal))
