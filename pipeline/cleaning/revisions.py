"""Frames of historical verdicts, as the tape's cancels and corrections leave them."""

from collections.abc import Iterable

import polars as pl

from pipeline.layout.tape import tape_columns
from pipeline.session.notices import Revision
from pipeline.settings.input import InputSettings
from pipeline.ticks.times import UTC_TIME

_KEY = ["instrument", "seq"]
_SCHEMA = {
    "instrument": pl.String,
    "seq": pl.Int64,
    "time": pl.Int64,
    "reason": pl.String,
    "price": pl.Float64,
    "size": pl.Float64,
    "decided_at": pl.Int64,
}


def revision_table(revisions: Iterable[Revision]) -> pl.DataFrame:
    """The last revision of each trade."""
    return pl.DataFrame(list(revisions), _SCHEMA, orient="row").unique(_KEY, keep="last")


def revised(verdicts: pl.DataFrame, revisions: pl.DataFrame, layout: InputSettings) -> pl.DataFrame:
    """Historical verdicts with a `revision_table` applied. Applying it again changes nothing."""
    if revisions.is_empty() or "price" not in verdicts.columns:
        return verdicts
    new = verdicts.select(_KEY).join(revisions, _KEY, "left", maintain_order="left")
    is_revised, accepted = new["reason"].is_not_null(), new["reason"] == "ok"
    if not is_revised.any():
        return verdicts
    columns = {
        "accepted": pl.lit(accepted),
        "credibility": pl.lit(accepted.cast(pl.Float64)),
        "reason": pl.lit(new["reason"]),
        "correction": pl.when(accepted).then(pl.lit("replaced")).otherwise(pl.lit("none")),
        "price": pl.coalesce(new["price"], "raw_price"),
        "decided_at": pl.max_horizontal("decided_at", new["decided_at"].cast(UTC_TIME)),
    }
    verdicts = verdicts.with_columns(
        pl.when(is_revised).then(values).otherwise(name).alias(name)
        for name, values in columns.items()
    )
    return _with_sizes(
        verdicts, new["size"], tape_columns(verdicts.columns, layout).get("size", ())
    )


def _with_sizes(verdicts: pl.DataFrame, sizes: pl.Series, names: tuple[str, ...]) -> pl.DataFrame:
    """Put each new size in the first of the columns in which its row has one."""
    for name in names:
        later = [pl.col(other).is_null() for other in names[names.index(name) + 1 :]]
        is_here = pl.col(name).is_not_null() | pl.all_horizontal(True, *later)
        own = verdicts.select(pl.when(is_here).then(sizes)).to_series()
        if own.count():
            new = _like(own, verdicts.schema[name])
            verdicts = verdicts.with_columns(pl.coalesce(new, name).alias(name))
            sizes = sizes.set(own.is_not_null(), None)
    return verdicts


def _like(sizes: pl.Series, dtype: pl.DataType) -> pl.Series:
    """Sizes in a column's type, unless that cannot hold them."""
    if dtype == pl.String:
        return sizes.cast(pl.String).str.strip_suffix(".0")
    cast = sizes.cast(dtype, strict=False)
    is_exact = dtype.is_numeric() and cast.cast(pl.Float64).eq_missing(sizes).all()
    return cast if is_exact or dtype.is_float() or dtype.is_decimal() else sizes
