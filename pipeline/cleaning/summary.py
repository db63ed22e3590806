"""What a run of `olsen clean` found, in a few lines."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator

import polars as pl

from pipeline.cleaning.diagnosis import Diagnosis
from pipeline.layout.table import distinct
from pipeline.settings import Settings


class Summary:
    """Counts the verdicts that pass through `watch`."""

    def __init__(
        self,
        settings: Settings,
        column_of: Callable[[str], str] = str,
        *,
        assumes_utc: bool = False,
    ) -> None:
        self._diagnosis = Diagnosis(settings, column_of, assumes_utc)
        self.more_hints: Callable[[set[str]], list[str]] = lambda _: []  # given the instruments
        self.ticks = 0
        self.instruments: set[str] = set()
        self.reasons: Counter[str] = Counter()
        self.corrections: Counter[str] = Counter()

    def watch(self, batches: Iterable[pl.DataFrame]) -> Iterator[pl.DataFrame]:
        """Pass batches on, counting."""
        for batch in batches:
            self.ticks += batch.height
            timed = batch["instrument"].filter(batch["time"].is_not_null())
            self.instruments.update(distinct(timed))
            reasons = batch["reason"].filter(~batch["accepted"])
            corrections = batch["correction"].filter(batch["correction"] != "none")
            self.reasons.update(dict(reasons.value_counts().rows()))
            self.corrections.update(dict(corrections.value_counts().rows()))
            self._diagnosis.add(batch)
            yield batch

    def lines(self, *, may_lack_rejected: bool = False) -> list[str]:
        """Ticks, the share rejected, and the counts by reason and by correction."""
        lines = [f"{counted(self.ticks, 'tick')} of {counted(len(self.instruments), 'instrument')}"]
        for title, counts in (("rejected", self.reasons), ("corrected", self.corrections)):
            kinds = sorted(counts.items(), key=lambda item: (-item[1], item[0]))
            line = f"{counts.total():,} {title} ({counts.total() / max(self.ticks, 1):.2%})"
            details = ", ".join(f"{kind} {count:,}" for kind, count in kinds)
            lines.append(f"  {line}: {details}" if details else f"  {line}")
        if may_lack_rejected and not self.reasons:
            lines[1] = "  all of them accepted; any rejected ones had been left out before"
        return lines + [f"  {hint}" for hint in self.hints()]

    def hints(self) -> list[str]:
        """The likely cause of whatever looks wrong, and the flag or setting that mends it."""
        found = self._diagnosis.hints(self.ticks, self.reasons, self.instruments)
        return [*found, *self.more_hints(self.instruments)]


def counted(number: int, noun: str) -> str:
    """A number with its noun.

    >>> counted(1, "tick"), counted(1200, "tick")
    ('1 tick', '1,200 ticks')
    """
    return f"1 {noun}" if number == 1 else f"{number:,} {noun}s"
