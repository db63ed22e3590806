"""What an operator can tell a filter between two ticks (section 8.3 of the Olsen paper)."""

import math
from typing import Literal

import msgspec

from pipeline.errors import InputError

LARGEST_FACTOR = 1e12

Action = Literal["flush", "new_definition", "warning", "correction", "reset"]


class Control(msgspec.Struct, frozen=True, omit_defaults=True):
    """One instruction to one instrument's filter.

    flush           make the pending historical verdicts final as they stand
    new_definition  the instrument has been redefined, so a jump may follow
    warning         a shock is coming; with `factor`, prices will be multiplied by it
    correction      the market is at `level`, whatever the filter believes
    reset           forget all that was learned; `seq` carries on
    """

    action: Action
    factor: float | None = None
    level: float | None = None

    def __post_init__(self) -> None:
        if self.factor is not None:
            if self.action != "warning":
                raise InputError(f"a factor belongs to a warning, not to {self.action}")
            if not 1 / LARGEST_FACTOR <= self.factor <= LARGEST_FACTOR:
                raise InputError(f"factor is {self.factor}; give one from 1e-12 to 1e12")
        if self.action == "correction":
            if self.level is None or not math.isfinite(self.level):
                raise InputError("a correction needs the right level, as a finite number")
        elif self.level is not None:
            raise InputError(f"a level belongs to a correction, not to {self.action}")
