"""Which columns tell a table's instruments apart, as its rows show it."""

import re
import shlex
from collections.abc import Collection, Iterator
from dataclasses import replace

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import text_of
from pipeline.layout.columns import FIELDS
from pipeline.layout.instruments import Qualifier, find_stand_in
from pipeline.layout.layout import Layout
from pipeline.layout.names import named
from pipeline.layout.table import decoded

_LOOSE_NAMES = "asset|coin|token|market|code|name|(?:to)?(?:currency|ccy)"
_NO_INSTRUMENT = re.compile("(?i)side|type|cond|flag|^input_|^unreadable$")
_LARGEST_SHARE = 2 / 3  # of the rows, that one of several instruments has
_LEVEL = "(?:book|depth)?level|lvl"
_LEAST_LEAP = 0.02  # in the logarithm; more than the prices of one instrument's venues differ


def settle_instruments(layout: Layout, sample: pl.DataFrame) -> Layout:
    """The layout with those qualifiers that tell rows of the same name apart."""
    columns, qualifiers = dict(layout.columns), list(layout.qualifiers)
    stand_in, pair = find_stand_in(sample.columns)
    if stand_in and stand_in == columns.get("instrument"):
        parts = [stand_in, *(qualifier.column for qualifier in pair)]
        if not all(_is_words(sample[name]) for name in parts):  # such as an underlying's price
            del columns["instrument"]
            qualifiers = []
    free = [name for name in sample.columns if name not in columns.values()]
    if "instrument" in columns:
        qualifiers = _needed(
            qualifiers, sample.select(free), text_of(sample[columns["instrument"]])
        )
    level = named(free, _LEVEL)
    if "bid" in columns and level:
        levels = text_of(sample[level]).cast(pl.UInt8, strict=False)
        if levels.min() in (0, 1) and levels.n_unique() > 1:
            qualifiers.append(Qualifier(level, " level ", str(levels.min())))
    return replace(layout, columns=columns, qualifiers=tuple(qualifiers))


def _needed(qualifiers: list[Qualifier], others: pl.DataFrame, names: pl.Series) -> list[Qualifier]:
    terms = [each.column for each in qualifiers if each.only_without_digits]
    needed = [each for each in qualifiers if not each.only_without_digits]
    if not any(each.mark == "." for each in needed):
        classes = (name for name in others.columns if named([name], "class|series"))
        needed += [Qualifier(name, ".") for name in classes if _splits(others[name], names)][:1]
    contracts = pl.DataFrame([names.alias("\0name"), *others.select(terms)]).n_unique()
    if contracts > names.n_unique() or not names.str.contains(r"\d").any():
        needed += [Qualifier(name, " ") for name in terms]
    return needed


def find_loose_name(ticks: pl.DataFrame) -> str | None:
    """A column such as `code` or `market`, if the ticks show that it names their instruments."""
    loose = (name for name in ticks.columns if named([name], _LOOSE_NAMES))
    return next((name for name in loose if tells_instruments_apart(ticks, name)), None)


def columns_that_tell_instruments(ticks: pl.DataFrame, skipped: Collection[str]) -> Iterator[str]:
    """The columns of text, whatever their names, that seem to tell several instruments apart."""
    for name in ticks.select(pl.selectors.string(include_categorical=True)).columns:
        is_other = name in skipped or name in FIELDS or _NO_INSTRUMENT.search(name)
        if not is_other and tells_instruments_apart(ticks, name):
            yield name


def refuse_hidden_instruments(ticks: pl.DataFrame) -> None:
    """Stop if a table has no instrument's column by name, and several would be judged as one."""
    for name in columns_that_tell_instruments(ticks, ()):
        if ticks[name].unique_counts().to_numpy().max() > _LARGEST_SHARE * ticks.height:
            continue  # it may just mark the wrong ticks
        raise InputError(
            f"the column {name[:40]!r} seems to tell several instruments apart. If it "
            f"does, give --column instrument={shlex.quote(name)}. If not, give --instrument NAME"
        )


def tells_instruments_apart(ticks: pl.DataFrame, column: str) -> bool:
    """Whether the price leaps to and fro with this column, or the time starts again with it."""
    if (
        ticks[column].dtype in (pl.Struct, pl.List, pl.Array, pl.Object)
        or not 1 < ticks[column].n_unique() <= ticks.height / 10
    ):
        return False
    rows = ticks.select(
        "instrument",
        name=decoded(ticks[column]),
        time=pl.col("time").to_physical(),
        level=pl.coalesce(pl.col("^(bid|price|close)$"), None).cast(pl.Float64).log(),
    ).filter(pl.col("level").is_finite(), pl.col("name").is_not_null())
    name, level, time = pl.col("name"), pl.col("level"), pl.col("time")
    changes = rows.select(
        is_change=(name != name.shift()).over("instrument"),
        leap=level.diff().abs().over("instrument"),
        step=level.diff().abs().over("instrument", "name"),
        starts_again=(time <= time.quantile(0.5).over("instrument", "name").shift()),
    ).filter("is_change")
    names = rows["name"].n_unique()
    if changes.is_empty():
        return False
    if changes.height < names:
        return changes["starts_again"].all()
    leaps = pl.col("leap").median() > pl.max_horizontal(_LEAST_LEAP, 20 * pl.col("step").median())
    return changes.height > 2 * names and bool(changes.select(leaps).item())


def _splits(codes: pl.Series, names: pl.Series) -> bool:
    """Whether these are short codes, as of a share class, and some name comes with several."""
    pairs = pl.DataFrame({"code": decoded(codes), "name": names})
    is_short = pairs["code"].str.contains(r"^\s*(?:[A-Z][A-Z\d]?)?\s*$").all()
    return is_short and pairs.n_unique() > names.n_unique()


def _is_words(column: pl.Series) -> bool:
    return bool(column.count()) and decoded(column).str.contains("^[ ^$]?[A-Za-z]").all()
