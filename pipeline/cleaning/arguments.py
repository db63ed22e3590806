"""Ticks as Python code hands them over: one value, list, array or series for each field."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from pipeline.errors import InputError
from pipeline.settings.rules import RuleSettings
from pipeline.tape.fields import TAPE_FIELDS
from pipeline.tape.trades import mark_trades
from pipeline.ticks.mapping import FieldMapping, origin_text
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES, Records, make_ticks, origin_id
from pipeline.ticks.times import as_datetimes
from pipeline.ticks.verdict_fields import LANE_OF


@dataclass(frozen=True)
class ArgumentReader:
    """Reads one instrument's ticks."""

    instrument: str
    slot: int
    mapping: FieldMapping
    rules: RuleSettings

    def one(self, time: Any, origin: Any, prices: dict[str, Any]) -> tuple[dict[str, Any], Records]:
        """One tick as a row and as a record."""
        prices, tape = split_fields(prices)
        _check_names(prices)
        if any(map(_is_array, (time, *prices.values()))):
            raise InputError("this takes one tick; give arrays to update_many")
        times = self.mapping.times([time], lambda _: self.instrument)
        values = dict(zip(prices, self.mapping.prices(list(prices.values())).tolist(), strict=True))
        row: dict[str, Any] = {"time": int(times[0]), "instrument": self.instrument, **values}
        row |= {} if origin is None else {"origin": origin_text(origin)}
        tick = make_ticks(times, values, slot=self.slot, origin=origin_id(row.get("origin")))
        if tape:
            mark_trades(tick, {field: [[value]] for field, value in tape.items()}, self.rules)
        return row | tape, tick

    def peek(self, time: Any, origin: Any, prices: dict[str, Any]) -> Records:
        """The record of a tick that is not entered, and so must not change how later ones read."""
        seen = self.mapping.clocks.save(self.instrument)
        try:
            return self.one(time, origin, prices)[1]
        finally:
            self.mapping.clocks.load(self.instrument, seen)

    def many(self, time: Any, origin: Any, prices: dict[str, Any]) -> pl.DataFrame:
        """Arrays of ticks as a frame with the default names. `origin` may be one for all."""
        prices, tape = split_fields(prices)
        _check_names(prices)
        arrays = {"time": time, **prices, **tape} | (
            {"origin": origin} if _is_array(origin) else {}
        )
        if not all(map(_is_array, arrays.values())):
            raise InputError("this takes arrays; give a single tick to update")
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the arrays have the lengths {lengths}; give each one value per tick")

        instruments = pl.repeat(self.instrument, len(time), dtype=pl.String, eager=True)
        times = self.mapping.times(_column(time), lambda _: self.instrument)
        columns = {"time": as_datetimes(times), "instrument": instruments}
        for name in (name for name in LANE_OF if name in prices):
            columns[name] = pl.Series(self.mapping.prices(_column(prices[name])))
        if origin is not None:
            origins = _column(origin) if _is_array(origin) else [origin] * len(time)
            if isinstance(origins, list):
                origins = pl.Series([origin_text(each) for each in origins], dtype=pl.String)
            columns["origin"] = origins.cast(pl.String)
        columns |= {field: pl.Series(_column(each), strict=False) for field, each in tape.items()}
        return pl.DataFrame(columns)


def split_fields(given: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """A tick's prices, and its fields of the tape."""
    if given.keys().isdisjoint(TAPE_FIELDS):
        return given, {}
    prices = {name: value for name, value in given.items() if name not in TAPE_FIELDS}
    return prices, {name: given[name] for name in TAPE_FIELDS if name in given}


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


def _check_names(prices: dict[str, Any]) -> None:
    names = prices.keys()
    if not names or not (names <= QUOTE_LANES.keys() or names <= BAR_LANES.keys()):
        raise InputError(
            f"found the prices {list(names)}; give bid, ask and price, or open, high, low and close"
        )
