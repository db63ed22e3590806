"""Quotes that are off by a power of ten, such as pence for pounds (section 7.2)."""

import math

from pipeline.compiled import Record, kernel
from pipeline.olsen.amendments import set_amendment
from pipeline.olsen.probes import trust_range
from pipeline.olsen.scalar import tolerance
from pipeline.olsen.splitting import restore
from pipeline.ticks.records import Correction


@kernel
def power_of_ten(window: Record, value: float, settings: Record) -> int:
    """The n for which 10^n × value lies nearest to the market; 0 if their signs differ."""
    ratio = restore(window.market, settings) / value
    return round(math.log10(ratio)) if 1e-30 < ratio < 1e30 else 0


@kernel
def try_scale(
    state: Record, tick: Record, lane: int, raw: float, trial: Record, settings: Record
) -> bool:
    """Amend a tick of trust `raw` by a power of ten, if that makes all of it credible."""
    window = state.windows[lane]
    power = power_of_ten(window, tick.values[lane], settings)
    level = restore(window.market, settings)
    reach = restore(window.market + tolerance(window, trial, settings), settings) - level
    if power == 0 or abs(level) < settings.scale_least_level * reach:
        return False

    set_amendment(tick.amendment, Correction.SCALE.value, power, 0)
    scaled, _ = trust_range(state, tick, tick.amendment, trial, settings)
    limit, advantage = settings.scale_old_trust, settings.scale_advantage
    if abs(power) == 1:
        limit, advantage = settings.scale_old_trust_tenfold, settings.scale_advantage_tenfold
    return raw < limit and scaled > max(raw + advantage, 0.0)  # eqs. 7.48 and 7.49
