"""A duplicate is a copy. True trades that merely share an id are kept."""

import numpy as np
import pytest

from tests.olsen.feeds import SECOND, feed, prices_of, reasons, rejected, run, walk


def trades(ids_per_trade):
    """Trades of one size in a quiet market, so that many are alike in all but their stamps."""
    ticks = feed(walk(move=0.2), origins=1)
    ticks["trade_id"] = 1 + np.arange(len(ticks)) * ids_per_trade
    ticks["content"] = np.round(prices_of(ticks) * 100)
    return ticks


@pytest.mark.parametrize("ids_per_trade", [0.1, 0.8])
@pytest.mark.parametrize("stamp", [1, 10 * SECOND])
def test_trades_that_share_a_rounded_id_are_kept(ids_per_trade, stamp):
    ticks = trades(ids_per_trade)
    ticks["time"] -= ticks["time"] % stamp
    ticks["content"] += np.random.default_rng(0).integers(3, size=len(ticks), dtype=np.uint32) << 20
    assert rejected(run(ticks)[0][100:]) == []


@pytest.mark.parametrize(("ids_per_trade", "delay"), [(1, 0), (1, SECOND // 1000), (0.1, 0)])
def test_a_copy_is_rejected(ids_per_trade, delay):
    ticks = np.insert(trades(ids_per_trade), 501, trades(ids_per_trade)[500])
    ticks["time"][501] += delay
    for verdicts in run(ticks):
        assert (rejected(verdicts), reasons(verdicts[501])) == ([501], {"duplicate"})


def test_copies_with_new_stamps_are_rejected_however_common_they_are():
    rows = np.repeat(np.arange(900), 1 + (np.arange(900) % 5 == 0))
    is_copy = np.diff(rows, prepend=-1) == 0
    ticks = trades(1)[rows]
    ticks["time"] += 1000 * is_copy
    assert (~run(ticks)[0]["accepted"][40:]).tolist() == is_copy[40:].tolist()
