"""Frames of ticks as the filter's records."""

from collections.abc import Callable

import numpy as np
import polars as pl

from pipeline.api.results import LANE_OF
from pipeline.errors import InputError
from pipeline.olsen import FilterBank
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES, Records, make_ticks, origin_id
from pipeline.ticks.times import as_times

MOST_INSTRUMENTS = 100_000


class Packer:
    """Gives each instrument its slot in a bank, and a new one its seed."""

    def __init__(
        self, bank: FilterBank, seeds: Callable[[str], bytes | None] | None = None
    ) -> None:
        self._bank, self._seeds = bank, seeds

    def pack(self, frame: pl.DataFrame) -> Records:
        """The records of a frame that has the default column names."""
        values = {name: frame[name].to_numpy() for name in frame.columns if name in LANE_OF}
        if values.keys() & BAR_LANES and values.keys() & QUOTE_LANES:
            raise InputError("the input mixes bars with quotes or trades; clean them separately")
        origins = _numbered(frame["origin"], origin_id) if "origin" in frame.columns else 0
        slots = _numbered(frame["instrument"], self.slot)
        return make_ticks(as_times(frame["time"]), values, slot=slots, origin=origins)

    def slot(self, name: str) -> int:
        """An instrument's slot."""
        count = len(self._bank.names)
        slot = self._bank.slot(name)
        if slot >= MOST_INSTRUMENTS:
            raise InputError(
                f"over {MOST_INSTRUMENTS:,} instruments, the latest {name[:40]!r}; "
                "check that the instrument's column is the right one, or split the input"
            )
        if slot == count and self._seeds and (seed := self._seeds(name)):
            self._bank.seed(name, seed)
        return slot


def _numbered(names: pl.Series, number: Callable[[str], int]) -> Records:
    """Number a column, with one call for each distinct name."""
    names = names.fill_null("")
    distinct = names.unique(maintain_order=True)
    numbers = np.array([number(name) for name in distinct], np.int64)
    if len(distinct) <= 1:
        return np.repeat(numbers, len(names))
    return numbers[names.cast(pl.Enum(distinct)).to_physical().to_numpy()]
