"""An instrument that is named by several columns, such as a ticker and its share class."""

import re
import shlex
from collections.abc import Collection, Iterator, Sequence
from typing import NamedTuple

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.columns import FIELDS
from pipeline.layout.names import FALLBACK_INSTRUMENTS, named
from pipeline.layout.table import decoded

_SUFFIX = "(?:sym|symbol|ticker)suffix|suffix|shareclass|shrcls"
_TERMS = (
    "(?:expiry|expiration|maturity|delivery)(?:date|month)?|exdate|contractmonth|tenor",
    "strike(?:price|px)?",
    "putcall|callput|right|optiontype|cpflag|cp",
)
_CURRENCIES = (
    "base(?:ccy|currency|asset)?|ccy1|currency1|from(?:ccy|currency)",
    "(?:quote|term|counter)(?:ccy|currency|asset)?|ccy2|currency2|to(?:ccy|currency)",
)
_LOOSE_NAMES = "asset|coin|token|market|code|name|(?:to)?(?:currency|ccy)"
_NO_INSTRUMENT = re.compile("(?i)side|type|cond|flag|^input_|^unreadable$")
_LARGEST_SHARE = 2 / 3  # of the rows, that one of several instruments has
_LEVEL = "(?:book|depth)?level|lvl"
_LEAST_LEAP = 0.02  # in the logarithm; more than the prices of one instrument's venues differ


class Qualifier(NamedTuple):
    """A column whose value is added to an instrument's name, after a `mark`."""

    column: str
    mark: str
    plain: str = ""
    """The value that adds nothing."""

    def apply(self, names: pl.Series, batch: pl.DataFrame) -> pl.Series:
        """A name that has the value already stays, so that results can be read again."""
        value = decoded(batch[self.column]).str.strip_chars().fill_null("")
        name, addition = pl.lit(names), self.mark + pl.lit(value)
        is_new = ~pl.lit(value).is_in(["", self.plain]) & ~name.str.contains(addition, literal=True)
        return pl.select(pl.when(is_new).then(name + addition).otherwise(name)).to_series()


def find_pair(sample: pl.DataFrame, taken: Sequence[str]) -> tuple[str, str] | None:
    """The columns of a base currency and of a quote currency."""
    texts = [name for name in sample.columns if name not in taken and _is_words(sample[name])]
    base, quote = (named(texts, pattern) for pattern in _CURRENCIES)
    return (base, quote) if base and quote else None


def find_root(sample: pl.DataFrame, taken: Sequence[str]) -> str | None:
    """The column of a derivative's root or underlying, which its terms then qualify."""
    found = (named(sample.columns, word) for word in FALLBACK_INSTRUMENTS.split())
    return next((n for n in found if n and n not in taken and _is_words(sample[n])), None)


def find_qualifiers(sample: pl.DataFrame, columns: dict[str, str]) -> tuple[Qualifier, ...]:
    """The columns that tell apart rows which share the instrument's own column."""
    free = [name for name in sample.columns if name not in columns.values()]
    found = []
    if "instrument" in columns:
        names = decoded(sample[columns["instrument"]])
        loose = (name for name in free if named([name], "class|series"))
        splitting = (name for name in loose if _splits(sample[name], names))
        if suffix := named(free, _SUFFIX) or next(splitting, None):
            found.append(Qualifier(suffix, "."))
        terms = [name for pattern in _TERMS if (name := named(free, pattern))]
        # A name with digits, such as ESU4, usually spells its contract out.
        distinct = sample.select(*terms, names.alias("\0name")).n_unique()
        if distinct > names.n_unique() or not names.str.contains(r"\d").any():
            found += [Qualifier(name, " ") for name in terms]
    if "bid" in columns and (level := named(free, _LEVEL)):
        levels = decoded(sample[level]).str.strip_chars().cast(pl.UInt8, strict=False)
        if levels.min() in (0, 1) and levels.n_unique() > 1:
            found.append(Qualifier(level, " level ", str(levels.min())))
    return tuple(found)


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


def refuse_hidden_instruments(where: str, ticks: pl.DataFrame) -> None:
    """Stop if a table has no instrument's column by name, and several would be judged as one."""
    for name in columns_that_tell_instruments(ticks, ()):
        if ticks[name].unique_counts().to_numpy().max() > _LARGEST_SHARE * ticks.height:
            continue  # it may just mark the wrong ticks
        raise InputError(
            f"{where}: the column {name[:40]!r} seems to tell several instruments apart. If it "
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
