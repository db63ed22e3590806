"""Splits that are announced in a table cost no tick."""

from pathlib import Path

import numpy as np
import polars as pl
import pytest

import pipeline
from pipeline.errors import InputError

NIGHT = 1_709_596_800  # 2024-03-05
SPLITS = {"time": ["2024-03-05"], "instrument": ["A"], "factor": [0.25]}


def ticks(pause=50_000):
    """A and B both fall to a quarter over one night, and A has a spike just after."""
    prices = 400 + 0.02 * np.random.default_rng(0).normal(size=1000).cumsum()
    prices[500:] /= 4
    times = NIGHT - 20_000 + np.arange(1000) + pause * (np.arange(1000) >= 500)
    both = pl.DataFrame({"time": times, "price": prices.round(2)}).join(
        pl.DataFrame({"instrument": ["A", "B"]}), how="cross", maintain_order="left_right"
    )
    return both.with_columns(both["price"].scatter(1006, 131.7))


def lost(results, name):
    return results.filter(instrument=name, accepted=False)["seq"].to_list()


@pytest.mark.parametrize("pause", [50_000, 90 * 86_400])
def test_an_announced_split_loses_no_tick_and_excuses_no_spike(pause):
    results = pipeline.clean(ticks(pause), mode="realtime", splits=pl.DataFrame(SPLITS))
    assert lost(results, "A") == [503]
    assert lost(results, "B")[:1] == [500]


@pytest.mark.parametrize(
    "table",
    [
        "time,instrument,factor\n2024-03-05,A,0.25\n2001-01-02,A,0.5\n2024-03-05,Z,3\n",
        "Splits\n\nDate;Ticker;FACTOR;Note\n05.03.2024;A;0,25;four for one\n\n",
        "symbol\tfactor\ttime\nA\t.25\t2024-03-05T00:00:00Z\nA\t.25\t2024-03-05T00:00:00Z\n",
    ],
)
def test_the_command_reads_the_table_as_users_save_it(olsen, table):
    ticks().write_csv("ticks.csv")
    Path("splits.csv").write_text(table)
    olsen("clean ticks.csv --splits splits.csv --mode realtime -o out.parquet")
    assert lost(pl.read_parquet("out.parquet"), "A") == [503]


def test_a_split_between_two_runs_is_announced_in_the_second(tmp_path):
    given = {"mode": "realtime", "splits": pl.DataFrame(SPLITS)}
    pipeline.clean(ticks()[:1000], state_out=tmp_path / "state", **given)
    assert lost(pipeline.clean(ticks()[1000:], state_in=tmp_path / "state", **given), "A") == [503]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"factor": ["4:1"]}, "a split of 'A' has the factor 4:1"),
        ({"factor": ["4/1"]}, "a split of 'A' has the factor 4/1"),
        ({"factor": [-2.0]}, "a split of 'A' has the factor -2"),
        ({"factor": None}, "has no column 'factor'"),
        ({"instrument": None}, "no column of instruments"),
        ({"time": ["soon"]}, "cannot read a time like 'soon'"),
    ],
)
def test_a_table_that_cannot_be_meant_is_refused(change, message):
    table = pl.DataFrame({name: cells for name, cells in (SPLITS | change).items() if cells})
    with pytest.raises(InputError, match=message):
        pipeline.clean(ticks(), splits=table)


def test_a_table_that_names_no_instrument_gets_a_hint(caplog):
    pipeline.clean(ticks(), splits=pl.DataFrame(SPLITS | {"instrument": ["a"]}))
    assert "The splits name no instrument of the ticks, such as 'A'" in caplog.text
