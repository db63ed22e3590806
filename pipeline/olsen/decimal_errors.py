"""Decimal errors: one digit that is stuck, so that quotes are off by a constant (section 7.1)."""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.amendments import set_amendment
from pipeline.olsen.excursions import is_return
from pipeline.olsen.probes import mean_move, off_market, trust_range
from pipeline.olsen.scalar import tolerance
from pipeline.olsen.splitting import restore, transform
from pipeline.olsen.state import LONGEST_WAIT
from pipeline.operators.calendars import MINUTE
from pipeline.ticks.records import Correction


@kernel
def leading_digits(value: float, power: int) -> float:
    """A value's digits down to the critical one, which stay while the error lasts."""
    return (value / math.pow(10.0, power) + 1e-9) // 1


@kernel
def try_decimal(
    state: Record, tick: Record, lane: int, raw: float, trial: Record, settings: Record
) -> bool:
    """Amend one digit of a tick of trust `raw`, if it has just jumped by that digit's worth."""
    window, value = state.windows[lane], tick.values[lane]
    allowed = tolerance(window, trial, settings)
    # The jump must be new: a quote that drifted this far, or was here before, is merely wrong.
    x, jump = transform(value, settings), off_market(window, value, settings)
    for j in range(window.first, window.end):
        jump = min(jump, abs(x - window.quotes[j].x))
    if jump < settings.decimal_least_jump * allowed:
        return False
    if state.stamps.pause > settings.decimal_gap_minutes * MINUTE:
        return False
    if is_return(window, x) and state.serial - window.left_at < LONGEST_WAIT:
        return False  # more likely the end of an error that passed for a jump

    error = value - restore(window.market, settings)
    if error == 0:
        return False
    power, sign = round(math.log10(abs(error))), -1 if error > 0 else 1
    set_amendment(tick.amendment, Correction.DECIMAL.value, power, sign)
    # A true jump can be of any size, so only a close fit is evidence.
    if abs(mean_move(state, tick, tick.amendment, settings)) > settings.decimal_fit * allowed:
        return False
    corrected, _ = trust_range(state, tick, tick.amendment, trial, settings)
    doubt = settings.decimal_full_trust - min(corrected, settings.decimal_full_trust)
    return corrected > 0 and raw < settings.decimal_entry_trust - doubt**2  # eq. 7.46


@kernel
def has_jumped_back(raw: float, corrected: float, settings: Record) -> bool:
    """Whether these trusts, of a tick as it came and corrected, end the error (eq. 7.47)."""
    doubt = settings.decimal_full_trust - min(raw, settings.decimal_full_trust)
    return corrected < settings.decimal_exit_trust - settings.decimal_exit_weight * doubt**2
