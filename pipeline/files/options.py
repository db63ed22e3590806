"""What a user can say about a file, in place of a guess."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple

import msgspec

from pipeline.errors import InputError
from pipeline.files.order import Order
from pipeline.settings import Settings
from pipeline.settings.input import MAX_PRICE_UNIT


class EarlierRun(NamedTuple):
    """What the reading of the next files takes over from the run that wrote a state."""

    instruments: Collection[str] = ()
    nameless_file: str | None = None
    """The name of the last file that named no instrument, and got none from its name either."""


@dataclass(frozen=True)
class ReadOptions:
    """What is said of files beside the settings, as flags and arguments do. None is a guess."""

    instrument: str | None = None
    """The instrument of rows that name none."""

    time_format: str | None = None
    separator: str | None = None
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None

    header_line: int | None = None
    """Counted from 1; 0 if the columns have no names."""

    order: Order | None = None
    layout: str | None = None

    price_unit: float | None = None
    """What a price of 1 stands for, such as 1e-9 in fixed point."""

    value_name: str | None = None
    """The name, in any letter case, of a column to read as the price, in a table of no ticks."""

    is_instrument_for_all: bool = False
    """Whether `instrument` names all rows of plain ticks, and chooses among verdicts."""

    earlier: EarlierRun = EarlierRun()  # noqa: RUF009 - it is a tuple

    def applied_to(self, settings: Settings) -> Settings:
        """The settings, with those options that `[input]` has too. Results record them there."""
        if self.price_unit is not None and not 0 < self.price_unit <= MAX_PRICE_UNIT:
            raise InputError(f"--price-unit is {self.price_unit}; give one like 1e-9")
        names = ("layout", "time_format", "decimal_mark", "price_unit")
        given = {name: getattr(self, name) for name in names if getattr(self, name) is not None}
        layout = msgspec.structs.replace(settings.input, **given)
        return msgspec.structs.replace(settings, input=layout)
