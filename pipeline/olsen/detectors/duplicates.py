"""Trades that are sent twice: the same trade id, with the same price and size."""

from pipeline.compiled import Record, kernel
from pipeline.olsen.state.layout import REMEMBERED_TRADES
from pipeline.ticks.time_text import HOUR, SECOND

_LONGEST_PAUSE = HOUR  # ns; after it a venue may count its trades from 1 again
_MEMORY = 1 - 1 / REMEMBERED_TRADES  # per trade, of the clashes
_CHANCE = 0.05  # share of clashes that a feed with sound ids may have, as when it amends trades
_PROOF = 32  # trades without clashes, after which an id alone identifies a trade


@kernel
def is_duplicate(trades: Record, tick: Record) -> bool:
    """Whether a tick that has a trade id is a copy of an earlier one. If not, it is remembered.

    Ids clash when different trades share one, as they do once a spreadsheet has rounded them. In
    such a feed a copy must also have the same stamp, and if stamps clash too, nothing proves one.
    """
    if trades.count and tick.time > trades.latest + _LONGEST_PAUSE:
        trades.count = 0
    trades.latest = tick.time
    known, stamp = min(trades.count, REMEMBERED_TRADES), tick.time % 0xFFFFFFFB
    same_id = same_trade = same_stamp = copies = 0
    for at in range(known):
        is_same_id = trades.ids[at] == tick.trade_id
        is_same_trade = is_same_id & (trades.contents[at] == tick.content)
        same_id += is_same_id
        same_trade += is_same_trade
        same_stamp += is_same_id & (trades.stamps[at] == stamp)
        copies += is_same_trade & (trades.stamps[at] == stamp)

    has_sound_ids = trades.id_clashes < _CHANCE * known
    has_sound_stamps = trades.stamp_clashes < 1 and tick.time % SECOND != 0
    if 0 < copies == same_stamp < known and (has_sound_ids or has_sound_stamps):
        return True
    if 0 < same_trade == same_id < known and has_sound_ids and known >= _PROOF:
        return True
    trades.id_clashes = _MEMORY * trades.id_clashes + (same_id > same_trade)
    trades.stamp_clashes = _MEMORY * trades.stamp_clashes + (same_stamp > copies)
    at = trades.count % REMEMBERED_TRADES
    trades.ids[at], trades.contents[at], trades.stamps[at] = tick.trade_id, tick.content, stamp
    trades.count += 1
    return False
