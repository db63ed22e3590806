"""What users stored with a release must open in every later one.

The files in `stored/` are never written again. A new format adds a file and a migration.
"""

import functools
import json
import operator
from pathlib import Path

import polars as pl
from pytest import approx

from pipeline.arbitrage import Detector
from pipeline.cli import main
from pipeline.olsen.checkpoint import describe
from pipeline.olsen.statefile import read_state
from pipeline.settings.baskets import BasketSettings
from pipeline.storage.migrations import FILTER_RENAMES
from pipeline.ticks.records import make_ticks

STORED = Path(__file__).parent / "stored"
RETIRED_FIELDS = ("left_from", "left_by", "left_at", "watch_until", "since_time", "digit")
END = 1_700_000_000  # each file was made from 600 ticks of each instrument, a second apart, to here


def test_a_state_file_of_format_1_carries_on_with_its_waiting_rows(tmp_path):
    bids = [1.0851, 1.0852, 1.0921, 1.0851]
    ticks = pl.DataFrame({"time": range(END, END + 4), "instrument": "EURUSD", "bid": bids})
    source, out = tmp_path / "in.csv", tmp_path / "out.csv"
    ticks.with_columns(ask=pl.col("bid") + 0.0002).write_csv(source)
    state = str(STORED / "state.v1")
    assert main(["clean", str(source), "--state-in", state, "-o", str(out)]) == 0
    rows = pl.read_csv(out).filter(instrument="EURUSD")
    assert rows["seq"].to_list() == list(range(604 - rows.height, 604))
    assert rows.height > 4
    assert rows.filter(~pl.col("accepted"))["seq"].to_list() == [602]
    assert not rows["warming_up"].any()


def test_every_field_of_a_checkpoint_of_format_1_reads_as_it_did():
    def assert_within(old, new):
        if isinstance(old, dict):
            for name in old.keys() - {"version", *RETIRED_FIELDS}:
                path = dict(FILTER_RENAMES).get(name, name).split(".")
                assert_within(old[name], functools.reduce(operator.getitem, path, new))
        elif isinstance(old, list):
            for pair in zip(old, new, strict=True):
                assert_within(*pair)
        else:
            assert old == new

    checkpoint = read_state(STORED / "state.v1").checkpoints["EURJPY"]
    assert_within(
        json.loads((STORED / "EURJPY.v1.json").read_text()), json.loads(describe(checkpoint))
    )


def test_a_basket_of_format_1_carries_on():
    detector = Detector(BasketSettings(("EURUSD", "USDJPY", "EURJPY")))
    detector.load((STORED / "basket.v1").read_bytes())
    prices = [1.0852, 150.0, 163.5]
    ticks = make_ticks([END * 10**9] * 3, {"bid": prices, "ask": prices}, slot=[0, 1, 2])
    findings = detector.process(ticks)
    assert findings.mispriced.tolist() == [False, False, True]
    assert findings.fair[2] == approx(1.0852 * 150, rel=2e-4)
