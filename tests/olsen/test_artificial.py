"""A sparse instrument, judged with the help of denser ones."""

import numpy as np
import polars as pl
import pytest

import pipeline
from harness import triangles
from harness.triangles import simulate_triangle
from pipeline.olsen.bank import FilterBank
from pipeline.settings import parse_settings
from tests.olsen.feeds import assert_same

CONFIG = {"instruments": {"EURJPY": {"sources": ["EURUSD", "USDJPY"]}}}
IS_CROSS = pl.col("instrument") == "EURJPY"
SPARSE = simulate_triangle(4, 12_000).filter(~IS_CROSS | (pl.int_range(pl.len()) % 30 == 0))


def assert_halved(frame, **settings):
    alone, helped = (
        np.mean([triangles.sparse_cross(frame, seed, each) for seed in (21, 22, 23)], axis=0)
        for each in ({}, {"sources": "legs", **settings})
    )
    assert helped[0] < alone[0] / 2
    assert helped[1] <= alone[1] + 0.1  # % of the good ticks rejected


@pytest.mark.parametrize("use_triangle", [True, False])
def test_sources_halve_the_errors_that_pass_on_a_simulated_cross(use_triangle):
    assert_halved(simulate_triangle(9, 30_000), use_triangle=use_triangle)


@pytest.mark.usefixtures("shared")
def test_sources_halve_the_errors_that_pass_on_a_real_cross():
    assert_halved(triangles.real_triangle())


def test_a_jump_that_the_sources_confirm_is_accepted_at_once():
    is_moved = (pl.int_range(pl.len()) > 10_000) & (pl.col("instrument") != "USDJPY")
    ticks = SPARSE.with_columns(pl.col("bid", "ask") * pl.when(is_moved).then(1.037).otherwise(1))
    ticks = ticks.filter(~IS_CROSS | ~pl.int_range(pl.len()).is_between(10_000, 10_060))
    alone, helped = (pipeline.clean(ticks, mode="realtime", config=each) for each in (None, CONFIG))
    assert helped["true"].equals(ticks["true"])  # and no artificial quote has a row
    assert helped.filter(IS_CROSS)["accepted"].all()
    assert not alone.filter(IS_CROSS)["accepted"].all()
    assert helped.filter(~IS_CROSS).equals(alone.filter(~IS_CROSS))


def test_while_a_source_is_silent_the_instrument_is_judged_alone():
    row = pl.int_range(pl.len())
    ticks = SPARSE.filter((pl.col("instrument") != "USDJPY") | ~row.is_between(8000, 11_000))
    spike = int(ticks.select(row.filter(IS_CROSS & (row > 9000)).first()).item())
    ticks = ticks.with_columns(pl.col("bid", "ask") * pl.when(row == spike).then(1.03).otherwise(1))
    verdicts = pipeline.clean(ticks, mode="realtime", config=CONFIG).with_row_index()
    assert verdicts.filter(IS_CROSS & ~pl.col("accepted"))["index"].to_list() == [spike]


def test_batches_and_checkpoints_change_nothing():
    pairs, ticks = triangles.pack(SPARSE)
    whole, bank = (FilterBank(parse_settings(CONFIG)) for _ in range(2))
    for pair in pairs:
        whole.slot(pair), bank.slot(pair)
    parts = []
    for batch in np.array_split(ticks, 37):
        parts.append(bank.process(batch)[0])
        saved, bank = list(map(bank.save, range(3))), FilterBank(parse_settings(CONFIG))
        for pair, checkpoint in zip(pairs, saved, strict=True):
            bank.load(pair, checkpoint)
    assert_same(np.concatenate(parts), whole.process(ticks)[0])


def test_what_was_learned_of_other_sources_is_not_used():
    pairs, ticks = triangles.pack(SPARSE)
    reordered = {"instruments": {"EURJPY": {"sources": ["USDJPY", "EURUSD"]}}}
    before, after = (FilterBank(parse_settings(each)) for each in (CONFIG, reordered))
    for pair in pairs:
        before.slot(pair)
    before.process(ticks[:9000])
    for slot, pair in enumerate(pairs):
        after.load(pair, before.save(slot))
    verdicts = after.process(ticks[9000:])[0]
    assert verdicts["accepted"][verdicts["slot"] == pairs.index("EURJPY")].sum() > 90
    assert (~verdicts["accepted"]).sum() <= 1
