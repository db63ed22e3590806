"""The prints of opening and closing auctions, which a tape marks or their size gives away."""

from enum import IntEnum

import numpy as np

from pipeline.compiled import Record, kernel
from pipeline.ticks.time_text import MINUTE


class Print(IntEnum):
    """What is known of a trade before its size is looked at. The codes are stored."""

    UNKNOWN = 0
    AUCTION = 1
    REPEAT = 2  # an official opening or closing price, which repeats a trade
    AT_EDGE = 3  # unmarked, and near enough to an opening or a close to be an auction's
    ORDINARY = 4  # no auction, by its conditions or by its time


AUCTION_REACH = 15 * MINUTE
"""How long before an opening or after a close an auction may print."""

SIZES = np.dtype([("mean", "<f8"), ("count", "<i8")], align=True)
"""An instrument's usual trade."""

_BLOCK = 250.0  # times the mean size
_LEAST_TRADES, _MEMORY_TRADES = 10, 1000


@kernel
def is_block(sizes: Record, size: float) -> bool:
    """Whether a trade is as large as hundreds of usual ones, as an auction is. Learns its size."""
    if not 0 < size < np.inf:
        return False
    is_large = sizes.count >= _LEAST_TRADES and size > _BLOCK * sizes.mean
    if not is_large:
        sizes.count += 1
        sizes.mean += (size - sizes.mean) / min(sizes.count, _MEMORY_TRADES)
    else:  # so that the mean still follows if all trades grow
        sizes.mean *= 1 + _BLOCK / _MEMORY_TRADES / 10
    return is_large
