"""One instrument's bars as a worker makes them: each when it closes, and again if it is amended."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from pipeline.bars.building import BAR, Builder, as_bars
from pipeline.bars.judging import PastOnly, bar_table
from pipeline.bars.ledger import Change, Ledger
from pipeline.bars.model import unjudged
from pipeline.bars.returns import Market
from pipeline.compiled import Array
from pipeline.settings import Settings
from pipeline.storage import pack, unpack
from pipeline.ticks.time_text import HOUR

OPEN_KEY = "open/"

_PAST_KEY = "past/"
_FORMAT = "olsen-open-bar"


class LiveBars:
    """Each method gives the rows that are to be published, or None.

    The open bar changes with every tick, and the long history only with every bar. So they are
    separate entries of the table.
    """

    def __init__(self, settings: Settings, name: str, state: Mapping[str, bytes]) -> None:
        self._settings, self._name, self._state = settings, name, state
        self._market = Market(settings, name)
        length, stored = self._market.length, dict[str, Any]()
        if OPEN_KEY + name in state:
            stored = unpack(_FORMAT, state[OPEN_KEY + name])
            stored = stored if stored["length"] == length else {}
        self.heard: float = stored.get("heard", 0.0)
        """When the last tick came, by the stage's clock."""

        self.last_seq: int = stored.get("last_seq", -1)
        """Of the verdicts that the stage has read."""

        self._builder = Builder(length, stored.get("bar"))
        self._ledger = Ledger(length, name, state, stored.get("ledger"))
        if stored and "ledger" not in stored:  # the open bar's first ticks were not kept
            self._ledger.whole_from = self._builder.start + length
        self._revisions: dict[int, int] = dict(stored.get("revisions", ()))  # by the bar's start
        self._judge: PastOnly | None = None
        self._has_judged = False

    @property
    def is_open(self) -> bool:
        """Whether a bar has live ticks, and is not complete."""
        return self._builder.is_open and bool(_is_live(self._builder.current)[0])

    def add(self, ticks: Array) -> pl.DataFrame | None:
        """Take in the market's series. Bars that only build up are judged, and not published."""
        ticks = self._market.for_bars(ticks)
        starts = np.empty(len(ticks), np.int64)
        bars = self._builder.add(as_bars(ticks), starts)
        self._ledger.add(ticks, starts, is_accepted=True)
        return self._first_rows(bars)

    def add_rejected(self, ticks: Array) -> None:
        """Keep rejected ticks, which an operator may yet accept."""
        ticks = self._market.for_bars(ticks)
        starts = ticks["time"] - ticks["time"] % self._market.length
        self._ledger.add(ticks, starts, is_accepted=False)

    def close(self) -> pl.DataFrame | None:
        """Complete the open bar."""
        return self._first_rows(self._builder.close())

    def amend(self, amendments: Mapping[int, Change]) -> pl.DataFrame | None:
        """Apply amendments: by seq, whether the tick is accepted, and any new price and size."""
        ledger, rows = self._ledger, []
        starts = {start for start in map(ledger.start_of, amendments) if start is not None}
        former = {start: ledger.bar(start) for start in sorted(starts)}
        for seq, change in amendments.items():
            ledger.amend(seq, change)
        due: dict[int, Array] = {}
        for start, old in former.items():
            new = ledger.bar(start)
            if start == self._builder.start:
                self._builder.replace(new)
            elif start > self._builder.start:
                rows.append(self._first_rows(self._builder.add(new)))
            elif new.tolist() != old.tolist():
                due[start] = old
                if new["close"].tolist() != old["close"].tolist():  # so the next return changes too
                    following = self._complete_bar(start, 1)
                    due |= {int(time): following for time in following["time"]}
        rows += [self._revise(start, former.get(start, due[start])) for start in sorted(due)]
        found = [each for each in rows if each is not None]
        return pl.concat(found) if found else None

    def save(self) -> dict[str, bytes]:
        """The entries that have changed, given that any of the methods above was called."""
        content = {
            "length": self._market.length,
            "heard": self.heard,
            "last_seq": self.last_seq,
            "bar": self._builder.current,
            "ledger": self._ledger.save(),
            "revisions": list(self._revisions.items()),
        }
        entries = {
            OPEN_KEY + self._name: pack(_FORMAT, content),
            **dict(self._ledger.changed_pages()),
        }
        if self._has_judged:
            entries[_PAST_KEY + self._name], self._has_judged = self._past().save(), False
        return entries

    def _past(self) -> PastOnly:
        if self._judge is None:
            saved = self._state.get(_PAST_KEY + self._name)
            self._judge = PastOnly(self._settings, self._name, saved)
        return self._judge

    def _first_rows(self, bars: Array) -> pl.DataFrame | None:
        if not len(bars):
            return None
        self._has_judged = True
        rows = self._past().judge(bars).filter(_is_live(bars)).with_columns(revision=0)
        self._ledger.forget(self._builder.start, int(self._market.settings.revise_hours * HOUR))
        whole_from = self._ledger.whole_from
        self._revisions = {start: n for start, n in self._revisions.items() if start >= whole_from}
        return rows

    def _complete_bar(self, start: int, side: int) -> Array:
        """The one before a bar, or with a positive `side` the one after it, if there is one."""
        starts = self._ledger.starts()
        near = starts[starts > start][:1] if side > 0 else starts[starts < start][-1:]
        is_complete = len(near) and near[0] < self._builder.start
        return self._ledger.bar(int(near[0])) if is_complete else np.zeros(0, BAR)

    def _revise(self, start: int, old: Array) -> pl.DataFrame:
        """A bar's next revision. One that has no tick left keeps its prices, and is rejected."""
        bars, self._has_judged = self._ledger.bar(start), True
        row = self._past().revise(start, bars, self._complete_bar(start, -1))
        if not len(bars):
            old = old.copy()
            old["ticks"] = old["trades"] = old["volume"] = old["turnover"] = 0
            row = bar_table(self._name, old, self._market.returns(old, bars), unjudged(0))
            row = row.with_columns(accepted=False, reason=pl.lit("cancelled"))
        self._revisions[start] = self._revisions.get(start, 0) + 1
        return row.with_columns(revision=self._revisions[start])


def _is_live(bars: Array) -> Array:
    return bars["ticks"] > bars["build_up"]
