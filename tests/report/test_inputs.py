"""The report on results of several runs, of one chosen instrument, and of accepted ticks alone."""

import shlex
from pathlib import Path

import polars as pl
import pytest
from playwright.sync_api import expect

from pipeline.simulate import simulate_market


@pytest.fixture
def market(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    ticks = simulate_market(3, 3000, ["A", "B"]).select(
        "time", "instrument", "bid", "ask", "origin"
    )
    ticks.write_csv("ticks.csv")
    return ticks


@pytest.fixture
def report(olsen, visit):
    def report(*inputs):
        olsen("report", *inputs)
        tab = visit(Path("report.html").resolve().as_uri())
        expect(tab.locator("#in-view")).to_contain_text("ticks")
        return tab

    return report


@pytest.mark.parametrize("later", ["1d", "0d"], ids=["two days", "two venues on one clock"])
def test_the_command_on_the_page_explains_the_tick_that_was_clicked(market, olsen, report, later):
    first = market.filter(instrument="A").drop_nulls().drop_nans()[:300]
    second = first.with_columns(pl.col("time").dt.offset_by(later), pl.col("bid", "ask") * 1.001)
    for name, ticks in {"first": first, "second": second}.items():
        ticks.with_columns(origin=pl.lit(name)).write_csv(f"{name}.csv")
        olsen("clean", f"{name}.csv", "-o", "days/")
    tab, origins = report("days"), set()
    for index in (100, 101, 400, 401):
        tab.evaluate("index => showTick(index)", index)
        _, bid, _, origin, *_ = tab.locator("#verdict").inner_text().split("; ")
        said = olsen(*shlex.split(tab.locator("#explain").inner_text())[1:])
        assert said.startswith("A seq ") and f"{bid}," in said
        assert f"from {origin.removeprefix('origin ')}\n" in said
        origins.add(origin)
    assert len(origins) == 2


def test_the_instrument_flag_chooses_among_verdicts(market, olsen, report):
    olsen("clean", "ticks.csv", "-o", "many.parquet")
    own = pl.read_parquet("many.parquet").filter(instrument="B")
    tab = report("many.parquet", "--instrument", "B")
    counts = f"{own.height:,} ticks, {(~own['accepted']).sum()} rejected"
    expect(tab.locator("#summary")).to_contain_text(counts)
    expect(tab.locator("#chosen")).to_have_text("B")


@pytest.mark.parametrize("output", ["good.csv", "good.parquet", "good/"])
def test_accepted_ticks_alone_are_not_shown_as_free_of_rejections(market, olsen, report, output):
    olsen("clean", "ticks.csv", "-o", "all.parquet")
    olsen("clean", "ticks.csv", "-o", output, "--only-accepted")
    rejected = (~pl.read_parquet("all.parquet")["accepted"]).sum()
    tab = report(output)
    expect(tab.locator("#summary")).to_contain_text(f"out, at least {rejected} of them")
    shown = tab.locator("body").inner_text()
    assert "0 rejected" not in shown and "Rejected" not in shown
