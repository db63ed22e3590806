"""The kernels give the same results compiled, interpreted, and with every index checked."""

import os
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from harness.stock import simulate_stock
from harness.triangles import simulate_triangle
from harness.venues import venue_tape
from pipeline.analytics.arbitrage import find_arbitrage
from pipeline.compiled import _fingerprint
from pipeline.operators import EMA, GARCH, MA
from pipeline.settings import Settings
from pipeline.settings.baskets import BasketSettings
from pipeline.simulate import simulate_market

FIELDS = ("time", "instrument", "bid", "ask", "origin")


def filter_results():
    ticks = simulate_market(2, 1200, 1).select(FIELDS)
    row = pl.row_index()
    factor = pl.when(row == 500).then(1.01).when(row.is_between(700, 720)).then(100).otherwise(1)
    ticks = ticks.with_columns(pl.col("bid", "ask") * factor, pl.col("time").cast(pl.String))
    ticks = ticks.with_columns(ask=pl.when(row == 900).then(0.5).when(row != 950).then("ask"))
    ticks = ticks.with_columns(bid=pl.when(row == 1000).then(-1.0).otherwise("bid"))
    return {"filter": pipeline.clean(ticks)}


def other_results():
    ticks = simulate_triangle(1, 60).select(FIELDS[:4])
    accepted = pipeline.clean(ticks)
    basket = BasketSettings(("EURUSD", "USDJPY", "EURJPY"), warm_up_ticks=50, em_iterations=2)
    euro = ticks.filter(instrument="EURUSD").select("time", "bid")
    return {
        "operators": (EMA("9s", 2) + MA("30s") + GARCH(0.1, 0.1, 0.8, "5s"))(euro),
        "consolidated": pipeline.consolidate(venue_tape(1, 500, 4).ticks),
        "volatility": pipeline.volatility(accepted),
        "risk": pipeline.value_at_risk(accepted, {"EURUSD": 1.0, "USDJPY": -2.0}),
        "bars": pipeline.clean_bars(accepted, length="1s"),
        "daily": pipeline.realized_variance(simulate_stock(1, 2, trades=200).trades),
        "share": pipeline.volatility(simulate_stock(1, 3, trades=200).trades),
        "arbitrage": find_arbitrage(ticks, basket, Settings(), False).ticks,
    }


def write_results(folder):
    for name, frame in (filter_results() | other_results()).items():
        frame.write_parquet(Path(folder, name))


@pytest.mark.slow
@pytest.mark.parametrize(
    "environment",
    [{"NUMBA_DISABLE_JIT": "1"}, {"NUMBA_BOUNDSCHECK": "1", "NUMBA_OPT": "0"}],
    ids=["interpreted", "bounds checked"],
)
def test_the_results_are_those_of_the_usual_build(tmp_path, environment):
    code = f"from tests.test_compiled import write_results; write_results({str(tmp_path)!r})"
    root = Path(__file__).parents[1]
    subprocess.run(
        [sys.executable, "-Wignore", "-c", code], cwd=root, env=os.environ | environment, check=True
    )
    expected = filter_results() | other_results()
    assert expected["filter"]["reason"].n_unique() > 3
    for name, frame in expected.items():
        # Numba keeps some sums in 32 bits that the interpreter makes in 64.
        assert_frame_equal(pl.read_parquet(tmp_path / name), frame, rel_tol=1e-4, abs_tol=1e-9)


def test_the_cache_notices_a_change_to_a_subfolder_or_a_data_file(tmp_path):
    (tmp_path / "inner").mkdir()
    prints = {_fingerprint.__wrapped__(tmp_path)}
    for name in ("kernel.py", "model.json"):
        (tmp_path / "inner" / name).write_text("1")
        prints.add(_fingerprint.__wrapped__(tmp_path))
    assert len(prints) == 3
