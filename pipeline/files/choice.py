"""What `--instrument NAME` does: it names all rows of plain ticks, and chooses among verdicts."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from fnmatch import fnmatchcase

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.names import SYNONYMS, compounds, named
from pipeline.layout.table import Table, decoded, distinct


def chosen_rows(batches: Iterable[pl.DataFrame], glob: str) -> Iterator[pl.DataFrame]:
    """The rows of the instruments that a name or a glob stands for. There must be some."""
    is_chosen: dict[str, bool] = {}
    for batch in batches:
        names = distinct(batch["instrument"]).to_list()
        is_chosen |= {name: name == glob or fnmatchcase(name, glob) for name in names}
        chosen = [name for name in names if is_chosen[name]]
        if chosen:
            yield batch.filter(pl.col("instrument").is_in(chosen))
    if not any(is_chosen.values()):
        listed = ", ".join(repr(name[:40]) for name in list(is_chosen)[:10]) or "none"
        raise InputError(
            f"there is no instrument {glob!r} among these verdicts; they have {listed}"
        )


def refusing_others(table: Table, name: str) -> Table:
    """The same table, which stops the reading if `name` is one among several of its instruments.

    The user may have meant to choose that one, and would get all under its name.
    """

    def batches() -> Iterator[pl.DataFrame]:
        seen: set[str] = set()
        for batch in table.batches():
            usual = named(batch.columns, "|".join(SYNONYMS["instrument"].split()))
            for column in [usual] if usual else compounds("instrument", batch.columns)[:1]:
                seen.update(decoded(batch[column]).drop_nulls().unique().str.strip_chars())
            if name in seen and len(seen) > 1:
                raise InputError(
                    f"{table.name} has {name!r} among other instruments, such as "
                    f"{min(seen - {name})[:40]!r}, and --instrument would make them all one. Leave "
                    "it out, or add --column instrument= if that is what you want"
                )
            yield batch

    return replace(table, batches=batches)
