"""The score of a feed, as text for a terminal."""

from collections.abc import Iterator, Sequence

import polars as pl

from pipeline.report.explanation import MEANINGS
from pipeline.report.text import columns, printable

_CLEANERS = (
    ("olsen", "realtime"),
    ("olsen", "historical"),
    ("rolling median", "realtime"),
    ("rolling median", "historical"),
)
_HEADINGS = [
    ("", "olsen", "olsen", "rolling median", "rolling median"),
    ("", "real time", "hindsight", "real time", "hindsight"),
]
_SHARES = {
    "harmed": "good ticks rejected or altered",
    "moves_harmed": "the same during true moves",
    "missed": "wrong ticks let through",
}


def score_lines(
    instrument: str,
    ticks: int,
    price_step: float,
    untouched: pl.DataFrame,
    planted: pl.DataFrame,
    sizes: pl.DataFrame,
    hints: Sequence[str],
) -> Iterator[str]:
    """The arguments are the fields of a `Score`."""
    yield (
        "The feed as it is loses these ticks:"
        if untouched.height
        else "The feed as it is loses no tick."
    )
    reasons = untouched["reason"].unique(maintain_order=True).to_list()
    cells = {
        (mode, reason): f"{count:,} ({share:.3%})"
        for mode, reason, count, share in untouched.rows()
    }
    rows = [
        (reason, *(cells.get((mode, reason), "0") for _, mode in _CLEANERS[:2]))
        for reason in reasons
    ]
    meanings = ["", *(MEANINGS.get(reason, "accepted with a correction") for reason in reasons)]
    if rows:
        for line, meaning in zip(columns([_HEADINGS[1][:3], *rows]), meanings, strict=True):
            yield f"{line}  {meaning}".rstrip()
    yield from (f"  {hint}" for hint in hints)

    yield ""
    yield f"With faults and true moves planted in {ticks:,} ticks of {printable(instrument)}:"
    shares = {(row["cleaner"], row["mode"]): row for row in planted.to_dicts()}
    rows = [
        (title, *(f"{shares[key][name]:.3%}" for key in _CLEANERS))
        for name, title in _SHARES.items()
    ]
    yield from columns([*_HEADINGS, *rows])
    yield "  The rolling median has the width and the band that do best on these very ticks."

    yield ""
    yield f"The size from which 9 in 10 are caught, in steps of {price_step:g} (and basis points):"
    found = {row[:3]: _size(*row[3:6]) for row in sizes.rows()}
    rows = [
        (fault.replace("_", " "), *(found[fault, *key] for key in _CLEANERS))
        for fault in sizes["fault"].unique(maintain_order=True)
    ]
    yield from columns([*_HEADINGS, *rows])
    yield "  - is at no size that was planted, ≤ at the smallest. docs/quality.md has the faults."


def _size(steps: float | None, basis_points: float | None, is_smallest: bool) -> str:
    if steps is None:
        return "-"
    text = _rough(steps)
    if basis_points is not None:
        text += f" ({_rough(basis_points)})"
    return f"≤ {text}" if is_smallest else text


def _rough(number: float) -> str:
    """Two digits, which is all that a few dozen faults can tell."""
    return f"{float(f'{number:.2g}'):,.15g}"
