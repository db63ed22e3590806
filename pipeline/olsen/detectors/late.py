"""Ticks that come after later ones, because origins' clocks differ or batches overlap.

Time runs for each origin, and for its trades apart from its quotes. A tick that follows its own
predecessor is in order, though other origins may be ahead. One that has been overtaken by a few of
its own is good too, unless it is a copy of a tick that has been seen.
"""

import math

import numpy as np

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.core.splitting import value_lanes
from pipeline.olsen.evidence.history import noise_unit, sample_at, voice_of
from pipeline.olsen.state.layout import ARRIVALS, HORIZON
from pipeline.ticks.records import LANES, NO_TIME, PRICE
from pipeline.ticks.time_order import LONGEST_DELAY
from pipeline.ticks.time_text import MINUTE, SECOND

_OVERLAP = 40.0  # usual intervals by which a tick may lie behind its own origin's
_LEAST_OVERLAP, _LONGEST_OVERLAP = 5.0 * SECOND, 5.0 * MINUTE
_OVERLAP_MEMORY = 0.999  # per tick; twice the overlap that a feed has lately had is allowed too
_NEAR = 2.0  # noise units, within which a value is at the same level as another
_WITNESSES, _MARGIN = 2, 4  # values
_OF_ITS_TIME = 0.8  # the credibility of a tick that fits the market of its own time


@kernel
def note_arrival(state: Record, tick: Record) -> None:
    """Remember a tick whose stamp has been accepted.

    One that is far behind its own sender's displaces no later tick, which may yet expose a replay.
    """
    arrival = state.arrivals[state.stamps.arrived % ARRIVALS]
    is_late = tick.time < state.stamps.latest and state.stamps.arrived >= ARRIVALS
    if is_late and tick.time < arrival.time <= state.stamps.latest and _is_overtaken(state, tick):
        return
    arrival.time, arrival.sender, arrival.content = tick.time, _sender(tick), _content(tick)
    state.stamps.arrived += 1
    state.stamps.overlap *= _OVERLAP_MEMORY


@kernel
def usual_interval(state: Record) -> float:
    """The mean ns between ticks, or 0. It leaves out the newest, whose stamps may be wrong."""
    arrived = state.stamps.arrived
    known = min(arrived, ARRIVALS)
    if known < 3:
        return 0.0
    count = known // 2
    first = state.arrivals[(arrived - known) % ARRIVALS]
    last = state.arrivals[(arrived - known + count) % ARRIVALS]
    return abs(float(last.time) - float(first.time)) / count


@kernel
def is_tolerably_late(state: Record, tick: Record, settings: Record) -> bool:
    """Whether a tick is stamped before the latest one, and its stamp is to be believed."""
    stamps = state.stamps
    if stamps.ticks_at_latest == 0 or tick.time >= stamps.latest:
        return False
    lateness = float(stamps.latest) - float(tick.time)
    is_announced = lateness <= settings.late_seconds * SECOND
    if settings.reversal_tolerance_ms >= 0:
        return is_announced or lateness < settings.reversal_tolerance_ms * 1e6
    if lateness > LONGEST_DELAY and not is_announced:
        return False

    sender, content = _sender(tick), _content(tick)
    is_incomplete = stamps.arrived < min(state.valid_ticks, ARRIVALS)  # after an older checkpoint
    own_latest, is_seen = stamps.latest if is_incomplete else NO_TIME, False
    is_remembered = stamps.arrived <= ARRIVALS and not is_incomplete
    for k in range(min(stamps.arrived, ARRIVALS)):
        arrival = state.arrivals[k]
        if arrival.sender == sender:
            own_latest = max(own_latest, min(arrival.time, stamps.latest))
            is_remembered |= arrival.time < tick.time
            is_seen |= arrival.time == tick.time and arrival.content == content
    behind = float(own_latest) - float(tick.time)
    if stamps.refused_at == state.serial and (is_seen or not is_remembered):
        return False  # a replay goes on
    is_telling = tick.time % SECOND != 0  # many true ticks share a second and a price
    if is_seen and is_telling and behind > 0 and not _is_next_fill(state, tick):
        return False
    overlap = max(_OVERLAP * usual_interval(state), _LEAST_OVERLAP, 2 * stamps.overlap)
    if behind > min(overlap, _LONGEST_OVERLAP):
        return is_announced
    stamps.overlap = max(stamps.overlap, behind)
    return True


@kernel
def judge_by_its_own_time(
    state: Record, tick: Record, entry: Record, trials: Array, settings: Record
) -> bool:
    """Accept a late tick that the market has since left behind. Returns whether it is one."""
    overtaken, is_by_own = 0, _is_overtaken(state, tick)
    for k in range(min(state.stamps.arrived, ARRIVALS)):
        overtaken += state.arrivals[k].time > tick.time
    reach = overtaken + _MARGIN if 2 * overtaken < ARRIVALS else HORIZON

    has_been_left = False
    for lane in range(value_lanes(state.is_bar)):
        quote, history = trials[lane].quote, state.histories[lane]
        if math.isnan(quote.x):
            continue
        near, witnesses = _NEAR * noise_unit(state, lane, quote.x, settings), 0
        has_been_left |= abs(quote.x - state.windows[lane].market) > near
        for place in range(max(history.count - reach, 0), history.count):
            sample = sample_at(history, place)
            is_witness = is_by_own or sample.origin != voice_of(quote)
            witnesses += is_witness and abs(sample.x + state.implied.total_shift - quote.x) <= near
        if witnesses < _WITNESSES:
            return False
    if has_been_left:
        for lane in range(value_lanes(state.is_bar)):
            if not math.isnan(trials[lane].quote.x):
                entry.parts[lane] = _OF_ITS_TIME
    return has_been_left


@kernel
def _is_overtaken(state: Record, tick: Record) -> bool:
    """Whether its own sender has sent a later tick."""
    is_overtaken, sender = False, _sender(tick)
    for k in range(min(state.stamps.arrived, ARRIVALS)):
        is_overtaken |= state.arrivals[k].time > tick.time and state.arrivals[k].sender == sender
    return is_overtaken


@kernel
def _is_next_fill(state: Record, tick: Record) -> bool:
    """Whether the tick shares its stamp with the one just before it, as an order's fills do."""
    previous = state.arrivals[(state.stamps.arrived - 1) % ARRIVALS]
    return previous.time == tick.time and previous.sender == _sender(tick)


@kernel
def _sender(tick: Record) -> int:
    return tick.origin ^ math.isnan(tick.values[PRICE])


@kernel
def _content(tick: Record) -> float:
    """A number that differs between the ticks of one stamp, unless they are alike."""
    total = 0.0
    for lane in range(LANES):
        if not math.isnan(tick.values[lane]):
            total += tick.values[lane] * (lane + 1)
    return float(np.float32(total * (1.0 + tick.trade_id)))
