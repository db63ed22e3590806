"""The report and the page of plots, in Chromium."""

import itertools
import math

import numpy as np
import plotly.graph_objects as go
import polars as pl
import pytest
from playwright.sync_api import expect

from pipeline import clean
from pipeline.cli import main
from pipeline.report import origins, report
from pipeline.report.page import page, plots_page
from pipeline.report.store import Store
from pipeline.simulate import simulate_market

MARKUP = '</script><img src=x onerror="throw 1"><b>&amp;'
TRACES = "id => Object.fromEntries(document.getElementById(id).data.map(t => [t.name, t]))"


def cells(tab, table):
    rows = tab.locator(f"#{table} tbody tr").all()
    return [row.locator("td").all_text_contents() for row in rows]


@pytest.fixture(scope="module")
def results():
    """A long instrument and a short one, with a planted run of 40 crossed quotes."""
    long, short = simulate_market(1, 250_000, ["LONG"]), simulate_market(2, 3000, [MARKUP])
    planted = pl.row_index().is_between(99_980, 100_019)
    long = long.with_columns(bid=pl.when(planted).then(pl.col("ask") + 0.001).otherwise("bid"))
    short = short.with_columns(origin=pl.lit(MARKUP))
    return clean(
        pl.concat([short[:1000], long[:99_000], short[1000:2000], long[99_000:], short[2000:]])
    )


@pytest.fixture(scope="module")
def url(results, tmp_path_factory):
    path = tmp_path_factory.mktemp("report") / "report.html"
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(origins, "_BATCH_ROWS", 34_000)  # one lot ends within the planted run
        path.write_bytes(
            report.Report(results.iter_slices(34_000)).page(MARKUP, None, "olsen explain x")
        )
    return path.as_uri()


def test_the_overview_and_the_tables_agree_with_the_verdicts(visit, url, results):
    tab, own = visit(url), results.filter(instrument="LONG")
    expect(tab.locator("#chosen")).to_have_text("LONG")
    expect(tab.locator("#in-view")).to_have_text("250,000 of 250,000 ticks")
    rejected, good = own.filter(~pl.col("accepted")), own.filter("accepted")
    prices = tab.evaluate(TRACES, "prices")
    assert len(prices["bid"]["x"]) < 2000
    assert max(prices["bid"]["y"]) == pytest.approx(good["bid"].max(), rel=1e-4)
    assert set() < set(prices["rejected"]["x"]) <= set(rejected["seq"])
    assert (
        set()
        < set(prices["corrected"]["x"])
        <= set(good.filter(pl.col("correction") != "none")["seq"])
    )
    for table, column in {"reasons": "reason", "origins": "origin"}.items():
        counts = {name: f"{count:,}" for name, count in rejected[column].value_counts().rows()}
        assert {row[0]: row[1] for row in cells(tab, table)} == counts

    lengths = [len(list(run)) for good, run in itertools.groupby(own["accepted"]) if not good]
    assert [int(row[1]) for row in cells(tab, "runs")] == sorted(lengths, reverse=True)[:10]
    bars = tab.evaluate(TRACES, "rates")["change"]
    assert np.dot(bars["y"], bars["width"]) / 100 == pytest.approx(
        (own["reason"] == "change").sum()
    )


def test_it_zooms_down_to_the_tick(visit, url, results):
    tab, own = visit(url), results.filter(instrument="LONG")
    expect(tab.locator("#chosen")).to_have_text("LONG")
    tab.locator("#runs tbody tr", has_text="crossed").first.click()
    expect(tab.locator("#in-view")).to_contain_text("120 of")
    assert set(tab.evaluate(TRACES, "prices")["rejected"]["x"]) >= set(range(99_980, 100_020))

    tab.locator("#prices").scroll_into_view_if_needed()
    box = tab.locator("#prices .nsewdrag").bounding_box()
    tab.mouse.move(box["x"] + 10, box["y"] + 50)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 90, box["y"] + 50, steps=4)
    tab.mouse.up()
    expect(tab.locator("#in-view")).not_to_contain_text("120 of")
    bids = tab.evaluate(TRACES, "prices")["bid"]
    assert 5 < len(bids["x"]) < 15 and bids["y"] == own["bid"][bids["x"]].to_list()
    assert own["time"][bids["x"][3]].strftime("%Y-%m-%d %H:%M:%S.%f")[:-3] in bids["hovertext"][3]

    point = tab.locator("#prices .trace").first.locator(".point").nth(3)
    point.hover(force=True)
    expect(tab.locator("#prices .hovertext")).to_contain_text(f"seq {bids['x'][3]}")
    point.click(force=True)
    expect(tab.locator("#explain")).to_contain_text(f"--instrument 'LONG' --seq {bids['x'][3]}")
    tab.get_by_text("Show all").click()
    expect(tab.locator("#in-view")).to_contain_text("250,000 of")


def test_names_stay_text(visit, url):
    tab = visit(url)
    tab.locator("#instruments tbody tr", has_text="script").click()
    expect(tab.locator("#in-view")).to_have_text("3,000 of 3,000 ticks")
    assert tab.title() == tab.inner_text("#chosen") == cells(tab, "origins")[0][0] == MARKUP
    tab.locator("#prices .point").first.hover(force=True)
    expect(tab.locator("#prices .hovertext")).to_contain_text(MARKUP)
    assert tab.locator("img, b").count() == 0


def test_the_command_reports_on_plain_ticks_that_are_all_bad(visit, tmp_path):
    (tmp_path / "t.csv").write_text("time,price\n2024-03-05,-1\nsoon,\n")
    assert main(["report", str(tmp_path / "t.csv"), "-o", str(tmp_path / "t.html")]) == 0
    tab = visit((tmp_path / "t.html").as_uri())
    expect(tab.locator("#in-view")).to_have_text("2 of 2 ticks")
    expect(tab.locator("#summary")).to_contain_text("2 rejected (100.00%)")
    expect(tab.locator("#prices .point")).to_have_count(2)


def test_the_browser_unpacks_every_number_exactly(visit, tmp_path):
    rng, store, rows = np.random.default_rng(0), Store(), 20_000
    table = {
        "decimals": np.where(rng.random(rows) < 0.1, np.nan, rng.normal(0, 9, rows).round(5)),
        "floats": np.append(rng.normal(size=rows - 3), [math.inf, math.nan, 1e308]),
        "large": rng.integers(-(2**49), 2**49, rows) * 1.0,
        "constant": np.full(rows, 7.5),
        "absent": np.full(rows, np.nan),
    }
    store.add(pl.DataFrame(table).with_columns(instrument=0))
    (tmp_path / "t.html").write_bytes(page("", "", store.as_json(), "store.js"))
    tab = visit((tmp_path / "t.html").as_uri())
    for name, values in table.items():
        found = tab.evaluate("async name => (await new Store(DATA).read(0, 5))[name].join()", name)
        np.testing.assert_array_equal([float(text) for text in found.split(",")], values[5:])


def test_a_page_of_plots_shows_figures_tables_and_text(visit, tmp_path):
    figure = go.Figure(go.Scatter(x=np.arange(3), y=np.array([1.0, 4.0, 2.0]), mode="markers"))
    sections = {"Plot": figure, "Table": pl.DataFrame({MARKUP: [0.5]}), MARKUP: MARKUP}
    (tmp_path / "t.html").write_bytes(plots_page(MARKUP, sections))
    tab = visit((tmp_path / "t.html").as_uri())
    expect(tab.locator(".point")).to_have_count(3)
    assert tab.locator("h1, th, td, p").all_text_contents() == [MARKUP, MARKUP, "0.5", MARKUP]
