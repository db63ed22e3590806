"""Quantiles of a stream, which a few hundred bad values in a row do not move.

Values are gathered in blocks. Each quantile is the median of that quantile in the latest blocks.
"""

from pipeline.compiled import Array, Record, kernel
from pipeline.olsen.state.layout import BLOCK, BLOCKS

USUAL, LARGE, RARE = range(3)  # places in `levels`
_SHARES = (0.5, 0.8, 0.95)
_LARGEST = 1e30  # single precision holds little more


@kernel
def learn_value(quantiles: Record, value: float, thinning: int) -> None:
    """Take in a value. Once all blocks are full, only one in `thinning` counts."""
    if quantiles.blocks_seen >= BLOCKS and quantiles.skipped < thinning - 1:
        quantiles.skipped += 1
        return
    quantiles.block[quantiles.filled] = min(value, _LARGEST)
    quantiles.filled, quantiles.skipped = quantiles.filled + 1, 0
    if quantiles.filled == BLOCK or quantiles.blocks_seen == 0:
        _update(quantiles)


@kernel
def forget_values(quantiles: Record) -> None:
    """Start again, as if no value had come."""
    quantiles.blocks_seen = quantiles.filled = quantiles.skipped = 0
    for k in range(len(_SHARES)):
        quantiles.levels[k] = quantiles.by_block[k, 0] = 0.0


@kernel
def stretch_values(quantiles: Record, factor: float) -> None:
    """Multiply all values that have come."""
    for k in range(BLOCK):
        quantiles.block[k] *= factor
    for k in range(len(_SHARES)):
        quantiles.levels[k] *= factor
        for block in range(BLOCKS):
            quantiles.by_block[k, block] *= factor


@kernel
def wildest(quantiles: Record) -> float:
    """The 80% quantile of the blocks' 95% quantiles: a rare value in a wild spell."""
    count = max(min(quantiles.blocks_seen, BLOCKS), 1)
    return _levels(quantiles.by_block[RARE, :count])[LARGE]


@kernel
def _update(quantiles: Record) -> None:
    place, count = quantiles.blocks_seen % BLOCKS, min(quantiles.blocks_seen + 1, BLOCKS)
    found = _levels(quantiles.block[: quantiles.filled])
    for k in range(len(_SHARES)):
        quantiles.by_block[k, place] = found[k]
        quantiles.levels[k] = _levels(quantiles.by_block[k, :count])[USUAL]
    if quantiles.filled == BLOCK:
        quantiles.filled, quantiles.blocks_seen = 0, quantiles.blocks_seen + 1


@kernel
def _levels(values: Array) -> tuple[float, float, float]:
    """Quantiles of a few values. Counting ranks needs no branches, so it beats a sort."""
    last = len(values) - 1
    ranks = int(_SHARES[0] * last), int(_SHARES[1] * last), int(_SHARES[2] * last)
    first = second = third = -_LARGEST
    for i in range(len(values)):
        value, below = float(values[i]), 0
        for j in range(len(values)):
            below += values[j] < values[i]
        first = max(first, value if below <= ranks[0] else -_LARGEST)
        second = max(second, value if below <= ranks[1] else -_LARGEST)
        third = max(third, value if below <= ranks[2] else -_LARGEST)
    return first, second, third
