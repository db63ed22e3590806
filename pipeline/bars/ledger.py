"""The ticks of an instrument's recent bars, from which a bar can be made again."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pipeline.bars.building import Builder, as_bars
from pipeline.compiled import Array
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.accepted import ACCEPTED
from pipeline.ticks.auctions import Print
from pipeline.ticks.records import NO_TIME

ENTRY = np.dtype(
    [
        ("time", "<i8"),  # the start of its bar
        ("seq", "<i8"),
        ("price", "<f8"),
        ("size", "<f8"),
        ("source", "u1"),
        ("print", "u1"),
        ("calendar", "u1"),
        ("is_build_up", "?"),
        ("is_accepted", "?"),
    ]
)

MOST_TICKS = 2**20

_FORMAT = "olsen-bar-ticks"
_PAGE = 1024  # entries

Change = tuple[bool, float | None, float | None]
"""Whether a tick is accepted, and any new price and size."""


def amend_rows(ticks: Array, is_accepted: Array, rows: Array, change: Change) -> None:
    """Make a change to some rows of `ticks`, and to their places in `is_accepted`."""
    is_accepted[rows], price, size = change
    if price is not None:
        ticks["price"][rows] = price
    if size is not None:
        ticks["size"][rows] = size


class Ledger:
    """It is stored in pages, so that a snapshot writes only the newest and any that were amended.

    A table cannot delete a key, so an expired page is emptied, and its number is used again.
    """

    def __init__(
        self, length: int, name: str, state: Mapping[str, bytes], saved: list[Any] | None = None
    ) -> None:
        self._length, self._name = length, name
        numbers, whole_from = saved or ([], NO_TIME)
        self.whole_from: int = whole_from
        """The bars from this time on have all their ticks here."""

        self._pages = {n: conform(unpack(_FORMAT, state[self._key(n)]), ENTRY) for n in numbers}
        self._changed: set[int] = set()

    def add(self, ticks: Array, starts: Array, is_accepted: bool) -> None:
        """Note ACCEPTED records, each under the start of its bar."""
        entries = conform(ticks, ENTRY)
        entries["print"][ticks["is_outside"]] = Print.ORDINARY
        entries["time"], entries["is_accepted"] = starts, is_accepted
        while len(entries):
            number = next(reversed(self._pages), 0)
            if len(self._pages.get(number, ())) == _PAGE:
                number = min(set(range(len(self._pages) + 1)) - self._pages.keys())
            page = self._pages.get(number, entries[:0])
            room = _PAGE - len(page)
            self._pages[number] = np.concatenate([page, entries[:room]])
            self._changed.add(number)
            entries = entries[room:]

    def forget(self, present: int, kept: int) -> None:
        """Drop the pages whose bars all began over `kept` ns ago, and any beyond MOST_TICKS."""
        self.whole_from = min(self.whole_from, present + self._length)  # time may have gone back
        for number, page in list(self._pages.items())[:-1]:
            latest = int(page["time"][page["time"] <= present].max(initial=NO_TIME))
            if latest >= present - kept and len(self._pages) * _PAGE <= MOST_TICKS:
                return
            self.whole_from = max(self.whole_from, latest + self._length)
            del self._pages[number]
            self._changed.add(number)

    def start_of(self, seq: int) -> int | None:
        """The start of a tick's bar, if all of that bar's ticks are here."""
        found = [page["time"][page["seq"] == seq] for page in self._pages.values()]
        starts = np.concatenate([np.zeros(0, np.int64), *found])
        return int(starts[-1]) if len(starts) and starts[-1] >= self.whole_from else None

    def amend(self, seq: int, change: Change) -> None:
        """Change one tick."""
        for number, page in self._pages.items():
            rows = np.flatnonzero(page["seq"] == seq)
            if len(rows):
                amend_rows(page, page["is_accepted"], rows, change)
                self._changed.add(number)

    def bar(self, start: int) -> Array:
        """The bar that begins then, of the ticks that are accepted now. There may be none."""
        entries = np.concatenate([page[page["time"] == start] for page in self._pages.values()])
        entries = entries[entries["is_accepted"]]
        builder = Builder(self._length)
        builder.add(as_bars(conform(entries[np.argsort(entries["seq"], kind="stable")], ACCEPTED)))
        return builder.close()

    def starts(self) -> Array:
        """Those of the bars that have an accepted tick, in order."""
        times = [np.unique(page["time"][page["is_accepted"]]) for page in self._pages.values()]
        return np.unique(np.concatenate(times))

    def save(self) -> list[Any]:
        """What the constructor needs, besides the pages."""
        return [list(self._pages), self.whole_from]

    def changed_pages(self) -> Iterator[tuple[str, bytes]]:
        """The table's entries that have changed since the last call."""
        while self._changed:
            number = self._changed.pop()
            page = self._pages.get(number)
            yield self._key(number), b"" if page is None else pack(_FORMAT, page)

    def _key(self, number: int) -> str:
        return f"ticks/{number}/{self._name}"
