"""Ticks as Python code hands them over: one value, list, array or series for each field."""

from dataclasses import replace
from typing import Any

import polars as pl

from pipeline.errors import InputError
from pipeline.layout.cells import Column
from pipeline.layout.columns import TAPE_FIELDS
from pipeline.layout.layout import find_layout
from pipeline.layout.marks import mark_ticks
from pipeline.session.session import FilterSession
from pipeline.settings.input import InputSettings
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES, Records, make_ticks, origin_id
from pipeline.ticks.times import Times, as_datetimes, value_text
from pipeline.ticks.verdict_fields import LANE_OF

_UNITS = ("time_unit", "time_zone", "time_format", "decimal_mark", "price_unit")


class ArgumentReader:
    """Reads one instrument's ticks. They have the fields' own names, and the settings' units."""

    def __init__(self, session: FilterSession, instrument: str) -> None:
        given = session.settings.input
        self._input = InputSettings(**{name: getattr(given, name) for name in _UNITS})
        layout = find_layout(("time", "price"), self._input)
        assert layout.clock is not None
        self._clock, self._notation = replace(layout.clock, may_be_compact=False), layout.notation
        self._clocks, self._rules = session.memory.clocks, session.settings.rules
        self._instrument, self._slot = instrument, session.slot(instrument)

    def one(self, time: Any, origin: Any, fields: dict[str, Any]) -> tuple[dict[str, Any], Records]:
        """One tick as a row and as a record."""
        prices, tape = _split(fields)
        if any(map(_is_array, (time, *prices.values()))):
            raise InputError("this takes one tick; give arrays to update_many")
        times = self._times([time])
        numbers = self._notation.read(lambda _: list(prices.values()), "price", "price")
        values = dict(zip(prices, numbers.tolist(), strict=True))
        row: dict[str, Any] = {"time": int(times[0]), "instrument": self._instrument, **values}
        if origin is not None:
            row["origin"] = value_text(origin)
        tick = make_ticks(times, values, slot=self._slot, origin=origin_id(row.get("origin")))
        if tape:
            mark_ticks(tick, tape, lambda name: [tape[name]], self._input, self._rules)
        return row | tape, tick

    def peek(self, time: Any, origin: Any, fields: dict[str, Any]) -> Records:
        """The record of a tick that is not entered, and so must not change how later ones read."""
        seen = self._clocks.save(self._instrument)
        try:
            return self.one(time, origin, fields)[1]
        finally:
            self._clocks.load(self._instrument, seen)

    def many(self, time: Any, origin: Any, fields: dict[str, Any]) -> pl.DataFrame:
        """Arrays of ticks as a frame with the default names. `origin` may be one for all."""
        prices, tape = _split(fields)
        arrays = {"time": time, **fields}
        if _is_array(origin):
            arrays["origin"] = origin
        if not all(map(_is_array, arrays.values())):
            raise InputError("this takes arrays; give a single tick to update")
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the arrays have the lengths {lengths}; give each one value per tick")

        cells = {name: _column(array) for name, array in arrays.items()}
        instruments = pl.repeat(self._instrument, len(time), dtype=pl.String, eager=True)
        columns = {"time": as_datetimes(self._times(cells["time"])), "instrument": instruments}
        for name in (name for name in LANE_OF if name in prices):
            columns[name] = pl.Series(self._notation.read(cells.__getitem__, name, name))
        if origin is not None:
            origins = cells.get("origin", [origin] * len(time))
            if isinstance(origins, list):
                origins = pl.Series([value_text(each) for each in origins], dtype=pl.String)
            columns["origin"] = origins.cast(pl.String)
        columns |= {name: pl.Series(cells[name], strict=False) for name in tape}
        return pl.DataFrame(columns)

    def _times(self, column: Column) -> Times:
        return self._clock.utc(lambda _: column, self._clocks, lambda _: self._instrument)


def _split(fields: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A tick's prices, and its fields of the tape."""
    tape = {name: fields[name] for name in TAPE_FIELDS if name in fields}
    prices = {name: value for name, value in fields.items() if name not in tape}
    names = prices.keys()
    if not names or not (names <= QUOTE_LANES.keys() or names <= BAR_LANES.keys()):
        raise InputError(
            f"found the prices {list(names)}; give bid, ask and price, or open, high, low and close"
        )
    return prices, tape


def _is_array(value: object) -> bool:
    return hasattr(value, "__len__") and not isinstance(value, str | bytes)


def _column(array: Any) -> pl.Series | list[object]:
    """An array of one type as a column, and anything else as the values that it holds."""
    if isinstance(array, pl.Series):
        return array
    if getattr(getattr(array, "dtype", None), "tz", None):  # Polars knows no zone such as +05:30
        return pl.Series(array.to_numpy("datetime64[ns]")).dt.replace_time_zone("UTC")
    dtype = str(getattr(array, "dtype", "object"))
    if dtype in ("datetime64[s]", "datetime64[m]", "datetime64[h]"):  # which Polars lacks
        array = array.astype("datetime64[ms]")
    return list(array) if dtype == "object" else pl.Series(array)
