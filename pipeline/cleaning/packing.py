"""Frames of ticks as the filter's records."""

import numpy as np
import polars as pl

from pipeline.errors import InputError
from pipeline.layout.marks import mark_ticks
from pipeline.layout.table import distinct
from pipeline.session.session import FilterSession
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES, Records, make_ticks, origin_id
from pipeline.ticks.times import as_times
from pipeline.ticks.verdict_fields import LANE_OF

MAX_INSTRUMENTS = 100_000


class Packer:
    """Packs frames for one session, which gives each instrument its slot."""

    def __init__(self, session: FilterSession) -> None:
        self._session = session

    def pack(self, frame: pl.DataFrame) -> Records:
        """The records of a frame that has the default column names."""
        return self.with_slots(*self.prepare(frame))

    def prepare(self, frame: pl.DataFrame) -> tuple[Records, pl.Series]:
        """Records whose `slot` counts in the names beside them. The session may be busy."""
        values = {name: frame[name].to_numpy() for name in frame.columns if name in LANE_OF}
        if values.keys() & BAR_LANES and values.keys() & QUOTE_LANES:
            raise InputError("the input mixes bars with quotes or trades; clean them separately")
        places, names = _numbered(frame["instrument"])
        ticks = make_ticks(as_times(frame["time"]), values, slot=places)
        if "origin" in frame.columns:
            places, origins = _numbered(frame["origin"])
            ticks["origin"] = np.array([origin_id(name) for name in origins], np.uint32)[places]
        settings = self._session.settings
        mark_ticks(ticks, frame.columns, frame.get_column, settings.input, settings.rules)
        return ticks, names

    def with_slots(self, ticks: Records, names: pl.Series) -> Records:
        """Give prepared records the session's slots."""
        slots = np.array([self.slot(name) for name in names], np.int32)
        if (slots != np.arange(len(slots))).any():
            ticks["slot"] = slots[ticks["slot"]]
        return ticks

    def slot(self, name: str) -> int:
        """An instrument's slot."""
        slot = self._session.slot(name)
        if slot >= MAX_INSTRUMENTS:
            raise InputError(
                f"over {MAX_INSTRUMENTS:,} instruments, the latest {name[:40]!r}; "
                "check that the instrument's column is the right one, or split the input"
            )
        return slot


def _numbered(column: pl.Series) -> tuple[Records, pl.Series]:
    """Each row's place among a column's distinct names, and those names."""
    column = column.fill_null("")
    names = distinct(column)
    if len(names) <= 1:
        return np.zeros(len(column), np.uint8), names
    return column.cast(pl.Enum(names)).to_physical().to_numpy(), names
