"""Whether two inputs hold the same ticks, as a copy, a longer export or a corrected one does.

One row proves nothing, since two venues or two trades of one second often agree in time and price.
So two inputs are compared over all the time that they share.
"""

from typing import NamedTuple

import polars as pl

from pipeline.errors import InputError

_LEAST_ROWS = 20  # an overlap of fewer is taken for late ticks at the seam of two files
_LEAST_STAMPS = 3  # unless all of it agrees, at so many different times
_MOSTLY = 0.5
_CORRECTED = 0.9  # the share of its ticks that a file keeps when it is delivered again

_SPAN = ["series", "date"]
_PAIR = ["input", "input_new"]


class SameTicks(NamedTuple):
    """Rows of the old side, with the columns of the new side's ending in `_new`."""

    pairs: pl.DataFrame
    """The old rows that are in the new inputs too, each beside its new row."""

    withdrawn: pl.DataFrame
    """The old rows of a file in the time that a corrected delivery of it covers."""


def same_ticks(old: pl.DataFrame, new: pl.DataFrame) -> SameTicks:
    """Match two frames of the keys of `replacement.py`. Where it is unclear, raise InputError."""
    overlaps, pairs, old_inside = _compare(old, new, pl.lit(True))
    is_one_name = (pl.col("name") == pl.col("name_new")).fill_null(False)
    share, is_long = pl.col("share"), pl.col("is_long")
    is_same = (share == 1) & (is_long | (pl.col("stamps") >= _LEAST_STAMPS) | pl.col("is_lone"))
    is_corrected = is_one_name & is_long & (share >= _CORRECTED)
    is_suspect = (is_long & (share >= _MOSTLY)) | (is_one_name & pl.col("is_most"))
    for each in overlaps.filter(is_suspect, ~is_same, ~is_corrected).iter_rows(named=True):
        raise InputError(
            f"it has ticks from {each['name'] or 'an earlier run'} for the same instrument and "
            f"time as {each['name_new']}, and {each['share']:.0%} of them are the same. If these "
            "are other ticks, give them another origin or instrument. If they take the place of "
            f"those, delete the dates that they cover, such as date={each['date']}"
        )
    return SameTicks(
        pairs.join(overlaps.filter(is_same | is_corrected), _PAIR, how="semi"),
        old_inside.join(overlaps.filter(is_corrected), _PAIR, how="semi"),
    )


def refuse_overlapping_inputs(new: pl.DataFrame) -> None:
    """Stop if two inputs of one run have a stretch of ticks in common."""
    overlaps, _, _ = _compare(new, new, pl.col("input") < pl.col("input_new"))
    for each in overlaps.filter("is_long", share=1).iter_rows(named=True):
        raise InputError(
            f"{each['name']} and {each['name_new']} have the same ticks on {each['date']}, which "
            "would be in it twice; clean them into it one after the other"
        )


def _compare(
    old: pl.DataFrame, new: pl.DataFrame, is_wanted: pl.Expr
) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The overlap of each two inputs, the rows that agree, and the old rows within the overlaps."""
    shared = (
        _spans(old)
        .join(_spans(new), _SPAN, suffix="_new")
        .filter(is_wanted, pl.col("input") != pl.col("input_new"))
        .with_columns(
            start=pl.max_horizontal("start", "start_new"), end=pl.min_horizontal("end", "end_new")
        )
        .filter(pl.col("start") <= pl.col("end"))
    )
    old = old.filter(pl.col("input").is_in(shared["input"].implode()))
    new = new.filter(pl.col("input").is_in(shared["input_new"].implode()))
    is_inside, limits = pl.col("time").is_between("start", "end"), [*_PAIR, *_SPAN, "start", "end"]
    old_inside = old.join(shared.select(limits), ["input", *_SPAN]).filter(is_inside)
    new_inside = (
        new.rename({"input": "input_new"})
        .join(shared.select(limits), ["input_new", *_SPAN])
        .filter(is_inside)
    )
    tick = ["series", "time", "prices", "copy"]
    pairs = _numbered(old).join(_numbered(new), tick, suffix="_new", nulls_equal=True)

    counts = [
        old_inside.group_by(_PAIR).agg(pl.col("name").first(), rows=pl.len()),
        new_inside.group_by(_PAIR).agg(
            name_new=pl.col("name").first(),
            rows_new=pl.len(),
            total_new=pl.col("total").first(),
            is_spread=pl.col("time").n_unique() > 1,
        ),
        pairs.drop_nulls("time")
        .group_by(_PAIR)
        .agg(same=pl.len(), stamps=pl.col("time").n_unique()),
    ]
    is_lone = pl.col("is_lone") & pl.col("is_lone_new")
    overlaps = shared.group_by(_PAIR).agg(pl.col("date").min(), is_lone.all())
    for count in counts:
        overlaps = overlaps.join(count, _PAIR, how="left")
    fewer = pl.min_horizontal("rows", "rows_new")
    is_most = fewer >= _MOSTLY * pl.col("total_new")
    overlaps = overlaps.drop_nulls(["rows", "rows_new"]).with_columns(
        pl.col("stamps").fill_null(0),
        share=pl.col("same").fill_null(0) / fewer,
        is_most=is_most,
        is_long=is_most | ((fewer >= _LEAST_ROWS) & pl.col("is_spread")),
    )
    return overlaps, pairs, old_inside


def _spans(keys: pl.DataFrame) -> pl.DataFrame:
    """When each input's series runs on each date. It `is_lone` if a stamp has just one tick."""
    time = pl.col("time")
    return (
        keys.drop_nulls("time")
        .group_by("input", *_SPAN)
        .agg(
            start=time.min(),
            end=time.max(),
            is_lone=(time.n_unique() == pl.len()) & pl.col("accepted").any(),
        )
    )


def _numbered(keys: pl.DataFrame) -> pl.DataFrame:
    """Number the equal ticks of an input, so that three of them match three and no more."""
    equal = ("input", "series", "time", "prices")
    return keys.with_columns(copy=pl.col("index").cum_count().over(equal))
