"""`olsen compare`: where two runs over the same ticks disagree."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import polars as pl

from pipeline.errors import InputError
from pipeline.report.text import columns
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES
from pipeline.ticks.times import RFC_3339

SHOWN = 10
_KEYS = ["instrument", "seq"]
_ROW = "\0row"
_JUDGEMENT = ("accepted", "reason", "correction", "credibility")


@dataclass(frozen=True)
class Comparison:
    """Two runs, A and B, matched by instrument and seq."""

    shared: int
    only_in_a: int
    only_in_b: int
    differences: pl.DataFrame
    """The ticks that one run accepted and the other did not, or accepted at another price."""

    def lines(self) -> Iterator[str]:
        """The counts, by kind and by instrument, and the longest stretches of disagreement."""
        found, share = self.differences, self.differences.height / max(self.shared, 1)
        yield f"The runs disagree on {found.height:,} of {self.shared:,} ticks ({share:.2%})."
        if self.only_in_a or self.only_in_b:
            yield f"Not compared: {self.only_in_a:,} ticks only in A, {self.only_in_b:,} only in B."
        if found.is_empty():
            return
        stretch = pl.col("seq") - pl.int_range(pl.len()).over("instrument")
        stretches = found.group_by("instrument", stretch.alias("stretch"), maintain_order=True).agg(
            pl.col("time").first().dt.to_string(RFC_3339).alias("from"),
            pl.col("seq").first(),
            ticks=pl.len(),
        )
        kinds = found.group_by(A=_outcome("a"), B=_outcome("b"), maintain_order=True)
        for title, table in {
            "By verdict": kinds.len("ticks"),
            "By instrument": found.group_by("instrument", maintain_order=True).len("ticks"),
            "Longest stretches": stretches.drop("stretch"),
        }.items():
            top = table.sort("ticks", descending=True, maintain_order=True).head(SHOWN)
            shown = f" ({SHOWN} of {table.height:,})" if table.height > SHOWN else ""
            yield f"\n{title}{shown}"
            yield from columns([top.columns, *top.rows()])


def compare(a: Iterable[pl.DataFrame], b: Iterable[pl.DataFrame]) -> Comparison:
    """Match two streams of verdicts. Runs in the same order need next to no memory."""
    streams = [(batch for batch in each if batch.height) for each in (a, b)]
    unmatched: list[pl.DataFrame | None] = [None, None]
    found, shared, unfinished = [], 0, {0, 1}
    while unfinished:
        side = min(unfinished, key=lambda each: _height(unmatched[each]))
        batch, left = next(streams[side], None), unmatched[side]
        if batch is None:
            unfinished.remove(side)
            continue
        unmatched[side] = batch if left is None else pl.concat([left, batch])
        first, second = unmatched
        if first is not None and second is not None:
            both, unmatched[0], unmatched[1] = _match(first, second)
            shared += both.height
            found.append(_differences(both))
    _refuse_conflicts(*unmatched)
    if not shared:
        raise InputError("the runs have no tick in common; compare two runs over the same input")
    return Comparison(shared, _height(unmatched[0]), _height(unmatched[1]), pl.concat(found))


def _match(a: pl.DataFrame, b: pl.DataFrame) -> tuple[pl.DataFrame, pl.DataFrame, pl.DataFrame]:
    """The ticks that both have, and the rest of each.

    A folder may have a seq once for each of its runs, so the tick itself has to agree too.
    """
    lanes = [name for name in (*QUOTE_LANES, *BAR_LANES) if name in a.columns and name in b.columns]
    given = ["time", *(f"raw_{name}" for name in lanes)]
    tick = [*_KEYS, *given]
    copy = pl.int_range(pl.len()).over(tick).alias("copy")
    a, b = (each.with_row_index(_ROW) for each in (a, b))
    both = a.select(
        *tick, copy, pl.col("^origin$"), pl.col(*_JUDGEMENT, *lanes, _ROW).name.suffix("_a")
    ).join(
        b.select(*tick, copy, pl.col(*_JUDGEMENT, *lanes, _ROW).name.suffix("_b")),
        [*tick, "copy"],
        nulls_equal=True,
        maintain_order="left",
    )
    rest_a, rest_b = (
        each.filter(~pl.col(_ROW).is_in(both[f"{_ROW}_{side}"].implode())).drop(_ROW)
        for each, side in ((a, "a"), (b, "b"))
    )
    return both.drop("copy", f"{_ROW}_a", f"{_ROW}_b"), rest_a, rest_b


def _refuse_conflicts(a: pl.DataFrame | None, b: pl.DataFrame | None) -> None:
    """Stop if the unmatched rows show that one seq means different ticks in the two runs."""
    if a is None or b is None:
        return
    conflicts = a.join(b, _KEYS, how="semi")
    if conflicts.height:
        instrument, seq = conflicts.select(_KEYS).row(0)
        raise InputError(
            f"seq {seq} of {instrument!r} is another tick in A than in B; "
            "compare runs over the same input from the same start"
        )


def _differences(both: pl.DataFrame) -> pl.DataFrame:
    lanes = [name for name in (*QUOTE_LANES, *BAR_LANES) if f"{name}_a" in both.columns]
    repriced = [pl.col(f"{name}_a").ne_missing(pl.col(f"{name}_b")) for name in lanes]
    accepted_a, accepted_b = pl.col("accepted_a"), pl.col("accepted_b")
    differs = (accepted_a != accepted_b) | (accepted_a & pl.any_horizontal(False, *repriced))
    return both.filter(differs).select("time", pl.exclude("time"))


def _outcome(run: str) -> pl.Expr:
    reason, correction = pl.col(f"reason_{run}"), pl.col(f"correction_{run}")
    corrected = pl.when(correction != "none").then("corrected: " + correction)
    accepted = corrected.otherwise(pl.lit("accepted"))
    return pl.when(f"accepted_{run}").then(accepted).otherwise("rejected: " + reason)


def _height(frame: pl.DataFrame | None) -> int:
    return 0 if frame is None else frame.height
