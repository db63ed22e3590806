"""What the filter made of faults that are known, since they were planted."""

import polars as pl

_FAULT, _ACCEPTED = pl.col("fault"), pl.col("accepted")
_IS_GOOD = _FAULT.is_in(["", "jump"])
_IS_RESTORED = (
    _ACCEPTED
    & (pl.col("correction") != "none")
    & ((pl.col("bid") / pl.col("true_bid") - 1).abs() < 1e-6)
    & ((pl.col("ask") / pl.col("true_ask") - 1).abs() < 1e-6)
).fill_null(False)


def score(realtime: pl.DataFrame, historical: pl.DataFrame) -> list[str]:
    """A table of each kind of fault in both modes, and what happened to the good ticks."""
    both = _by_fault(realtime).join(_by_fault(historical), on=["fault", "ticks"]).sort("fault")
    heads = "   caught corrected missed"
    lines = [
        f"{'':20}{'in real time':>26}{'with hindsight':>26}",
        f"{'fault':14}{'ticks':>6}{heads * 2}",
    ]
    for fault, *counts in [*both.rows(), ("all", *both.drop("fault").sum().row(0))]:
        cells = "".join(
            f"{n:{width}}" for n, width in zip(counts, (6, *(9, 10, 7) * 2), strict=True)
        )
        lines.append(f"{fault.replace('_', ' '):14}{cells}")

    lines.append("")
    good = [table.filter(_IS_GOOD)["accepted"] for table in (realtime, historical)]
    at_once, in_the_end = (1 - accepted.sum() / len(accepted) for accepted in good)
    lines.append(
        f"Of {len(good[0]):,} good ticks, {at_once:.2%} were rejected in real time "
        f"and {in_the_end:.2%} with hindsight."
    )
    jumps = [table.filter(_FAULT == "jump")["accepted"] for table in (realtime, historical)]
    lines.append(
        f"Of {len(jumps[0])} true jumps, the first tick was accepted in {jumps[0].sum()} "
        f"in real time and in {jumps[1].sum()} with hindsight."
    )
    return lines


def _by_fault(verdicts: pl.DataFrame) -> pl.DataFrame:
    return (
        verdicts.filter(~_IS_GOOD, _FAULT != "harmless")
        .group_by("fault")
        .agg(
            ticks=pl.len(),
            caught=(~_ACCEPTED).sum(),
            corrected=_IS_RESTORED.sum(),
            missed=(_ACCEPTED & ~_IS_RESTORED).sum(),
        )
    )
