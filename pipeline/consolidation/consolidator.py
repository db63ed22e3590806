"""The consolidated price of any number of instruments, for files and for the pipeline alike."""

from collections.abc import Mapping

import numpy as np
import polars as pl

from pipeline.compiled import Array
from pipeline.consolidation.book import MAX_ORIGINS, NOBODY, QUOTE
from pipeline.consolidation.step import ORIGIN_TICK, ROW, STATE, consolidate_ticks, fresh_state
from pipeline.consolidation.withdrawal import EFFECTS_OF_REASONS, Effect
from pipeline.layout.tape import read_sizes, tape_columns
from pipeline.settings import Settings
from pipeline.settings.input import InputSettings
from pipeline.storage import conform, pack, unpack
from pipeline.ticks.records import NO_TIME, QUOTE_LANES
from pipeline.ticks.time_text import SECOND
from pipeline.ticks.times import as_datetimes, as_times

_FORMAT = "olsen-consolidated"
_SIDES = ("bid_origin", "ask_origin")


class Consolidator:
    """Takes frames of verdicts, with the columns that `olsen clean` gives them."""

    def __init__(self, settings: Settings, saved: Mapping[str, bytes] = {}) -> None:
        self._life = float(settings.consolidated.silent_seconds or 0) * SECOND
        self._input, self._saved = settings.input, saved
        self._books: dict[str, _Books] = {}
        self._changed: set[str] = set()

    def changes(self, verdicts: pl.DataFrame) -> pl.DataFrame:
        """A row for each verdict that changes anything, in the verdicts' order."""
        return self.at_each(verdicts).filter("is_change").drop("is_change")

    def prices(self, verdicts: pl.DataFrame) -> pl.Series:
        """The price after each verdict, or null at a rejected one, as `consolidated`."""
        is_shown = verdicts["accepted"] & verdicts["time"].is_not_null()
        return (
            self.at_each(verdicts).select(consolidated=pl.when(is_shown).then("price")).to_series()
        )

    def at_each(self, verdicts: pl.DataFrame) -> pl.DataFrame:
        """The row that holds after each verdict, and in `is_change` whether it is a new one."""
        instruments = verdicts["instrument"].fill_null("")
        origins = _Origins()
        ticks = _as_ticks(verdicts, origins, self._input)
        rows = np.empty(verdicts.height, ROW)
        groups = instruments.to_frame().with_row_index().group_by("instrument").agg("index")
        for name, places in zip(groups["instrument"], groups["index"], strict=True):
            if name not in self._books:
                self._books[name] = _Books(self._saved.get(name))
            self._changed.add(name)
            own = places.to_numpy() if groups.height > 1 else slice(None)
            rows[own] = self._books[name].add(ticks[own], origins, self._life)
        columns = {
            "time": as_datetimes(rows["time"]),
            "instrument": instruments,
            "seq": ticks["seq"].copy(),
        }
        for field in ("bid", "ask", *_SIDES, "price", "origins", "dispersion", "is_change"):
            values = rows[field].copy()
            columns[field] = origins.as_column(values) if field in _SIDES else values
        return pl.DataFrame(columns, nan_to_null=True)

    def save(self) -> dict[str, bytes]:
        """The state of each instrument that has had a tick since the last call."""
        changed, self._changed = self._changed, set()
        return {name: self._books[name].save() for name in changed}


class _Origins:
    """Numbers for the names of origins. They hold for one batch, so no list grows without end."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._numbers: dict[str, int] = {}

    def number(self, name: str) -> int:
        if name not in self._numbers:
            self._numbers[name] = len(self.names)
            self.names.append(name)
        return self._numbers[name]

    def as_column(self, numbers: Array) -> pl.Series:
        """The names, with null for nobody and for an origin that has no name."""
        names = [name or None for name in self.names]
        return pl.Series([*names, None], dtype=pl.String).gather(numbers)  # NOBODY is the last


class _Books:
    """One instrument's state. Between batches, its origins count in its own list of names."""

    def __init__(self, saved: bytes | None) -> None:
        self._states, self._names = fresh_state(), list[str]()
        self._quotes, self._trades = np.zeros(0, QUOTE), np.zeros(0, QUOTE)
        if saved:
            stored = unpack(_FORMAT, saved)
            self._states, self._names = conform(stored["state"], STATE), list(stored["names"])
            self._quotes = conform(stored["quotes"], QUOTE)
            self._trades = conform(stored["trades"], QUOTE)

    def add(self, ticks: Array, origins: _Origins, life: float) -> Array:
        """The ROW after each tick."""
        self._renumber({own: origins.number(name) for own, name in enumerate(self._names)})
        quotes, trades = _with_room(self._quotes), _with_room(self._trades)
        rows = consolidate_ticks(self._states, quotes, trades, ticks, life)
        self._quotes = quotes[: self._states["quoting"][0]].copy()
        self._trades = trades[: self._states["trading"][0]].copy()
        held = dict.fromkeys([*self._quotes["origin"].tolist(), *self._trades["origin"].tolist()])
        self._names = [origins.names[number] for number in held]
        self._renumber({number: own for own, number in enumerate(held)})
        return rows

    def save(self) -> bytes:
        content = {
            "state": self._states,
            "names": self._names,
            "quotes": self._quotes,
            "trades": self._trades,
        }
        return pack(_FORMAT, content)

    def _renumber(self, numbers: Mapping[int, int]) -> None:
        sides = (self._states["row"][side] for side in _SIDES)
        for column in (self._quotes["origin"], self._trades["origin"], *sides):
            column[:] = [numbers.get(number, NOBODY) for number in column.tolist()]


def _with_room(book: Array) -> Array:
    roomy = np.zeros(MAX_ORIGINS, QUOTE)
    roomy[: len(book)] = book
    return roomy


def _as_ticks(verdicts: pl.DataFrame, origins: _Origins, layout: InputSettings) -> Array:
    """ORIGIN_TICK records. A bar counts as a trade at its close."""
    ticks = np.empty(verdicts.height, ORIGIN_TICK)
    ticks["time"] = as_times(verdicts["time"])
    ticks["seq"] = verdicts["seq"].fill_null(-1).to_numpy()
    is_bar = not any(field in verdicts for field in QUOTE_LANES)
    for field in QUOTE_LANES:
        name = "close" if is_bar and field == "price" else field
        values = verdicts[name].to_numpy() if name in verdicts else np.nan
        ticks[field] = np.where(np.isfinite(values), values, np.nan)
    if "origin" in verdicts:
        column = verdicts["origin"].cast(pl.String).fill_null("")
        for name in column.unique(maintain_order=True):
            origins.number(name)
        ticks["origin"] = column.cast(pl.Enum(origins.names)).to_physical().to_numpy()
    else:
        ticks["origin"] = origins.number("")
    is_accepted = verdicts["accepted"].fill_null(False)
    rejected = ~is_accepted.to_numpy()
    ticks["effect"] = Effect.POST
    ticks["effect"][rejected] = _effects(verdicts.filter(~is_accepted), ticks[rejected], layout)
    ticks["effect"][ticks["time"] == NO_TIME] = Effect.NONE
    return ticks


def _effects(rejected: pl.DataFrame, ticks: Array, layout: InputSettings) -> Array:
    """The Effect of each rejected tick. A trade has none, and is known by its price or size."""
    if "reason" not in rejected:
        return np.full(rejected.height, Effect.NONE)
    effects = np.array([EFFECTS_OF_REASONS.get(name, Effect.NONE) for name in rejected["reason"]])
    size_columns = tape_columns(rejected.columns, layout).get("size", ())
    sizes = read_sizes([rejected[name] for name in size_columns], rejected.height)
    has_side = ~np.isnan(ticks["bid"]) | ~np.isnan(ticks["ask"])
    has_trade = ~np.isnan(ticks["price"]) | (np.abs(sizes) > 0)
    return np.where(has_trade & ~has_side, Effect.NONE, effects)
