"""What a user can say about a file, in place of a guess."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import Literal, NamedTuple


class EarlierRun(NamedTuple):
    """What the reading of the next files takes over from the run that wrote a state."""

    instruments: Collection[str] = ()
    nameless_file: str | None = None
    """The name of the last file that named no instrument, and got none from its name either."""

    price_unit: float | None = None


@dataclass(frozen=True)
class ReadOptions:
    """Overrides that only files need; columns, unit and zone are in `[input]`. None is a guess."""

    instrument: str | None = None
    """The instrument of rows that name none."""

    time_format: str | None = None
    separator: str | None = None
    decimal_mark: Literal[".", ","] | None = None
    encoding: str | None = None

    header_line: int | None = None
    """Counted from 1; 0 if the columns have no names."""

    order: Literal["oldest-first", "newest-first"] | None = None

    price_unit: float | None = None
    """What a price of 1 stands for, such as 1e-9 in fixed point."""

    is_instrument_for_all: bool = False
    """Whether `instrument` names all rows of plain ticks, and chooses among verdicts."""

    earlier: EarlierRun = EarlierRun()  # noqa: RUF009 - it is a tuple
