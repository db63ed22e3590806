"""Ticks as Python code hands them over: one value, list, array or series for each field."""

from dataclasses import dataclass
from typing import Any

import polars as pl

from pipeline.api.results import LANE_OF
from pipeline.errors import InputError
from pipeline.files.clock import Clock
from pipeline.settings.input import InputSettings
from pipeline.ticks.prices import parse_prices
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES, Records, make_ticks, origin_id
from pipeline.ticks.times import Times, as_datetimes, parse_times


@dataclass(frozen=True)
class Feed:
    """Reads one instrument's ticks."""

    instrument: str
    slot: int
    settings: InputSettings

    def one(self, time: Any, origin: Any, prices: dict[str, Any]) -> tuple[dict[str, Any], Records]:
        """One tick as a row and as a record."""
        _check_names(prices)
        if any(map(_is_array, (time, *prices.values()))):
            raise InputError("this takes one tick; give arrays to update_many")
        times = parse_times([time], self.settings.time_unit, self.settings.time_zone)
        values = dict(zip(prices, parse_prices(list(prices.values())).tolist(), strict=True))
        row: dict[str, Any] = {"time": int(times[0]), "instrument": self.instrument, **values}
        row |= {} if origin is None else {"origin": str(origin)}
        return row, make_ticks(times, values, slot=self.slot, origin=origin_id(row.get("origin")))

    def many(self, time: Any, origin: Any, prices: dict[str, Any]) -> pl.DataFrame:
        """Arrays of ticks as a frame with the default names. `origin` may be one for all."""
        _check_names(prices)
        arrays = {"time": time, **prices} | ({"origin": origin} if _is_array(origin) else {})
        if not all(map(_is_array, arrays.values())):
            raise InputError("this takes arrays; give a single tick to update")
        lengths = {name: len(array) for name, array in arrays.items()}
        if len(set(lengths.values())) > 1:
            raise InputError(f"the arrays have the lengths {lengths}; give each one value per tick")

        instruments = pl.repeat(self.instrument, len(time), dtype=pl.String, eager=True)
        columns = {"time": as_datetimes(self._times(time, instruments)), "instrument": instruments}
        for name in (name for name in LANE_OF if name in prices):
            columns[name] = pl.Series(parse_prices(_column(prices[name])))
        if origin is not None:
            origins = _column(origin) if _is_array(origin) else [origin] * len(time)
            columns["origin"] = pl.Series(origins, strict=False).cast(pl.String)
        return pl.DataFrame(columns)

    def _times(self, time: Any, instruments: pl.Series) -> Times:
        column, unit, zone = _column(time), self.settings.time_unit, self.settings.time_zone
        if isinstance(column, pl.Series) and column.dtype == pl.Datetime:
            return Clock(("time",), zone=zone).read_utc(column.to_frame("time"), instruments, {})
        return parse_times(column, unit, zone)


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
