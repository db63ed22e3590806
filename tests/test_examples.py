"""The examples in the docs on files and Python run as they are written."""

import datetime as dt
import doctest
import re
import shlex
import signal
import tomllib
from pathlib import Path

import numpy as np
import polars as pl
import pytest

import pipeline
from harness.triangles import simulate_triangle
from pipeline.cli import main
from pipeline.quality import score, tune
from pipeline.settings import parse_settings

ROOT = Path(__file__).parents[1]


@pytest.fixture
def follow(tmp_path, monkeypatch):
    """Runs a page's blocks in order, and returns its Python names.

    A session must print what it shows, and a block of settings that begins with a file's name is
    saved under it.
    """

    def follow(page):
        names = {}
        blocks = re.findall(r"^```(\w+)\n(.*?)^```", (ROOT / page).read_text(), re.M | re.S)
        assert blocks
        for language, code in blocks:
            if language == "sh":
                for line in re.findall(r"^olsen (.*)", code, re.M):
                    assert main(shlex.split(line, comments=True)) == 0, line
            elif language == "toml":
                parse_settings(tomllib.loads(code))
                if name := re.match(r"# (\S+\.toml)\n", code):
                    Path(name[1]).write_text(code)
            elif language == "python":
                exec(code, names)
            elif language == "pycon":
                session = doctest.DocTestParser().get_doctest(code, names, page, page, 0)
                assert doctest.DocTestRunner().run(session, clear_globs=False).failed == 0
                names = session.globs
        return names

    monkeypatch.chdir(tmp_path)
    for module, name in (
        (score, "USUAL_TRIAL"),
        (score, "SWEEP_TRIAL"),
        (tune, "FIT"),
        (tune, "TEST"),
    ):
        monkeypatch.setattr(module, f"{name}_TICKS", 8000)
    on_sigterm = signal.getsignal(signal.SIGTERM)
    yield follow
    signal.signal(signal.SIGTERM, on_sigterm)


def walk(count, seed=0):
    return (50 + np.random.default_rng(seed).normal(0, 0.004, count).cumsum()).round(2)


@pytest.mark.parametrize(
    "page",
    [
        *("README.md", "docs/python.md", "docs/settings.md"),
        *(
            pytest.param(f"docs/{name}.md", marks=pytest.mark.slow)
            for name in ("files", "seeing", "quality", "bars", "daily", "volatility", "arbitrage")
        ),
        "docs/consolidated.md",
    ],
)
def test_a_page_of_the_manual(follow, page):
    ticks = pl.concat(
        pl.DataFrame({"instrument": name, "bid": bid, "ask": bid * 1.0001}).with_columns(
            time=1_709_510_400 + 20 * pl.int_range(4000)
        )
        for name, bid in {"EURUSD": walk(4000), "GBPUSD": walk(4000, 1)}.items()
    ).sort("time")
    ticks = simulate_triangle(seconds=900) if "arbitrage" in page else ticks
    for name in ("ticks", "quotes"):
        ticks.write_csv(f"{name}.csv")
    ticks.select("time", "instrument", price="bid").write_csv("trades.csv")
    for name, part in zip(("jan", "feb", "mar"), ticks.iter_slices(500), strict=False):
        part.write_csv(f"{name}.csv")
    prices = dict.fromkeys(("open", "high", "low", "close"), walk(3000))
    pl.DataFrame({"time": 1_709_510_400 + 60 * np.arange(3000), **prices}).write_csv("minutes.csv")
    follow(page)


@pytest.mark.slow
def test_a_month_of_trades_and_quotes_for_a_backtest(follow):
    march = [dt.date(2024, 3, day) for day in range(1, 29)]
    days = [day for day in march if day.weekday() < 5]
    for day, bid in zip([*days, dt.date(2024, 4, 1)], walk(21 * 400).reshape(21, 400), strict=True):
        opening = dt.datetime.combine(day, dt.time(9, 30))
        times = pl.Series([opening + dt.timedelta(seconds=58 * row) for row in range(400)])
        which = {"DATE": f"{day:%Y%m%d}", "EX": "N", "SYM_ROOT": "ACME"}
        quotes = pl.DataFrame({"TIME_M": times.dt.to_string("%-H:%M:%S.000"), **which})
        trades = quotes.with_columns(
            pl.col("TIME_M").str.replace(".000", ".250", literal=True),
            TR_SCOND=pl.when(pl.row_index() == 100).then(pl.lit("4 B")).otherwise(pl.lit("@")),
            SIZE=100,
            PRICE=bid + 3 * (np.arange(400) == 300),
            TR_CORR=8 * (pl.row_index() == 200),
        )
        quotes = quotes.with_columns(BID=bid, BIDSIZ=3, ASK=(bid + 0.01).round(2), ASKSIZ=5)
        for kind, rows in {"trades": trades, "quotes": quotes}.items():
            folder = Path(kind if day.month == 3 else f"april/{kind}")
            folder.mkdir(parents=True, exist_ok=True)
            rows.write_csv(folder / f"{day:%Y%m%d}.csv")

    names = follow("docs/how-to/backtest.md")
    assert (names["trades"].height, names["quotes"].height) == (20 * 397, 20 * 400)
    assert names["bars"]["volume"].sum() == 100 * 20 * 397
    assert pl.read_parquet("days.parquet")["date"].to_list() == days
    verdicts = pl.read_parquet("clean/").sort("time")
    assert verdicts["seq"].to_list() == list(range(21 * 800))
    assert verdicts["time"][-800] == dt.datetime(2024, 4, 1, 13, 30, tzinfo=dt.UTC)


@pytest.mark.slow
def test_finding_out_why_a_tick_was_rejected(follow, capsys):
    time, price = 1_709_629_200_000 + 500 * np.arange(4000), walk(4000)
    price[1146] += 0.4
    pl.DataFrame({"time": time, "instrument": "ACME", "price": price}).write_csv("acme.csv")
    follow("docs/how-to/why-rejected.md")
    said = capsys.readouterr().out
    assert "09:09:33Z: price 50.24" in said and "Real time:  rejected as change" in said
    assert "The evidence as a whole decided" in said


def test_the_recipe_keeps_the_trades_that_highfrequency_keeps(follow, shared):
    taq = shared / "data/taq"
    for kind in ("trades", "quotes"):
        Path(f"{kind}.csv").symlink_to(taq / f"nyse-2018-{kind}.csv.gz")
    ours = follow("docs/rules.md")["trades"].with_columns(pl.col("price").round(6))
    theirs = pipeline.read(taq / "nyse-2018-trades-by-highfrequency.csv.gz")
    theirs = theirs.select("time", pl.col("price").round(6), size="SIZE")
    same = ours.join(theirs, on=theirs.columns)
    assert same.height >= 0.99 * max(ours.height, theirs.height)
