"""The report's view of a whole file of many instruments, in Chromium."""

import shlex

import numpy as np
import polars as pl
import pytest
from playwright.sync_api import expect

from pipeline.cli import main
from tests.report.test_report import TRACES, cells

START = 1_709_629_200  # 2024-03-05 09:00 UTC
LONG_NAME = "I299 " + "very long name " * 13
HIT = [f"I{number:03}" for number in range(100, 160)]


def feed():
    """300 instruments on four venues. Each of the things that the page must show is planted."""
    rng, count, length = np.random.default_rng(0), 300, 400
    number, at = np.tile(np.arange(count), length), np.repeat(np.arange(length), count)
    cents = 5000 + np.rint(rng.normal(0, 0.7, (length, count)).cumsum(axis=0)).ravel()
    venue = np.array(list("ABCD"))[rng.integers(4, size=len(at))]
    is_crossed = (venue == "C") & (rng.random(len(at)) < 0.012)
    is_crossed |= np.isin(number, [7, 150, 290]) & (venue == "C") & (at % 2 == 0)
    is_placeholder = (number >= 100) & (number < 160) & (at >= 250) & (at < 253)
    is_placeholder |= (number == 20) & (at >= 380)
    wide = 2 * (venue == "D")
    names = pl.Series([*(f"I{each:03}" for each in range(count - 1)), LONG_NAME.strip()])
    return pl.DataFrame(
        {
            "ts": np.where((number == 20) & (at == 380), 0, START + 5 * at),
            "instrument": names.gather(number),
            "bid": np.where(is_placeholder, -100, cents - wide + 9 * is_crossed) / 100,
            "ask": (cents + 2 + wide) / 100,
            "origin": venue,
        }
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("overview")
    feed().write_parquet(folder / "my ticks.parquet")
    (folder / "my.toml").write_text('preset = "tolerant"')
    flags = ["--config", folder / "my.toml", "--origins", folder / "origins.csv"]
    command = ["report", folder / "my ticks.parquet", "-o", folder / "report.html", *flags]
    assert main(list(map(str, command))) == 0
    return folder


@pytest.fixture
def tab(visit, folder):
    tab = visit((folder / "report.html").as_uri())
    expect(tab.locator("#in-view")).to_contain_text("400")
    return tab


def test_it_opens_on_the_worst_instruments_venue_and_incident(tab, folder):
    assert {row[0] for row in cells(tab, "instruments")[:3]} == {"I007", "I150", "I290"}
    expect(tab.locator("#blame")).to_contain_text("The origin C sent 25% of the ticks")
    ranking = pl.read_csv(folder / "origins.csv")
    assert [row[1] for row in cells(tab, "all-origins")] == ranking["origin"].to_list()
    assert ranking["origin"][:2].to_list() == ["C", "D"]
    spreads = dict(ranking.select("origin", "relative_spread").rows())
    assert spreads["D"] / spreads["A"] == pytest.approx(3, rel=0.01)
    reasons = {row[0]: row for row in cells(tab, "all-reasons")}
    assert reasons["out_of_domain"][1:3] == ["200", "61"]
    assert "bid is above the ask" in reasons["crossed"][3]
    assert sum(tab.evaluate(TRACES, "timeline")["out_of_domain"]["y"]) == 200
    assert tab.evaluate("byId('timeline').layout.xaxis.range[0]").startswith("2024-03-05 09:00")

    incident = cells(tab, "incidents")[0]
    assert (incident[0], incident[5][:13]) == ("2024-03-05 09:20:50", "out_of_domain")
    tab.locator("#incidents tbody tr").first.click()
    expect(tab.locator("#choice-heading")).to_contain_text("incident of 2024-03-05 09:20:50")
    assert {row[0] for row in cells(tab, "instruments")[:60]} == set(HIT)


def test_no_column_of_the_origins_is_cut_off_on_a_laptop(tab):
    for width in (1024, 1200, 1280, 1366):
        tab.set_viewport_size({"width": width, "height": 800})
        box = "byId('all-origins').parentElement"
        assert tab.evaluate(f"{box}.scrollWidth <= {box}.clientWidth")


def test_tables_sort_over_all_rows_and_the_keyboard_keeps_its_place(tab):
    tab.locator("#instruments th button", has_text="Instrument").click()
    tab.locator("#instruments th button", has_text="Instrument").click()
    assert [row[0][:4] for row in cells(tab, "instruments")[:2]] == ["I299", "I298"]
    tab.locator("#instruments tbody tr").first.focus()
    for key in ("ArrowDown", "Enter", "ArrowDown", "Enter"):
        tab.keyboard.press(key)
    expect(tab.locator("#chosen")).to_have_text("I297")
    assert tab.evaluate("document.activeElement.cells[0].textContent") == "I297"


def test_a_feed_that_stays_bad_has_its_bars_and_its_true_date(tab, capsys):
    tab.fill("#search", "I020")
    tab.locator("#instruments tbody tr").click()
    expect(tab.locator("#chosen")).to_have_text("I020")
    assert cells(tab, "runs")[0][0].startswith("2024-03-05 09:31")
    tab.wait_for_function("byId('rates').data.some(trace => trace.name == 'out_of_domain')")
    bars = tab.evaluate(TRACES, "rates")["out_of_domain"]
    assert bars["y"][-1] > 40 and min(bars["width"]) >= 30

    tab.locator("#prices .trace").last.locator(".point").last.click(force=True)
    expect(tab.locator("#verdict")).to_contain_text("a price is impossible")
    command = shlex.split(tab.inner_text("#explain"))
    assert any(word.startswith("--config") for word in command)
    assert main(command[1:]) == 0
    assert "rejected as out_of_domain" in capsys.readouterr().out
    assert tab.text_content("#settings").strip() == 'preset = "tolerant"'


def test_on_a_phone_the_counts_stay_in_view_beside_a_long_name(tab):
    tab.set_viewport_size({"width": 375, "height": 700})
    tab.fill("#search", "long name")
    tab.locator("#instruments tbody tr").click()
    tab.wait_for_function("document.documentElement.scrollWidth <= 375")
    rate = tab.locator("#instruments tbody td").nth(3).bounding_box()
    assert rate["x"] + rate["width"] <= 375
