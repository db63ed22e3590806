"""The pages of `olsen volatility` and `olsen bars`, in Chromium."""

import json

import numpy as np
import polars as pl
import pytest
from scipy import stats

from harness.processes import seasonal_garch
from pipeline.cli import main
from pipeline.report.figures import with_breaks

NAME = "<img src=x onerror=alert(1)></script>"


@pytest.fixture
def run(tmp_path, visit):
    """Runs a command on 20 days of bars. Gives its rows, and its page's plots by heading."""

    def run(command, *flags):
        bars = seasonal_garch(1, 20).bars.with_columns(instrument=pl.lit(NAME))
        bars.write_parquet(tmp_path / "in.parquet")
        config = f"calendar = 'continuous'\n[portfolios.p.positions]\n{json.dumps(NAME)} = 1e6"
        (tmp_path / "in.toml").write_text(config)
        files = ["in.parquet", "-oout.parquet", "--config=in.toml", "--report=page.html"]
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir(tmp_path)
            patch.setattr("signal.signal", lambda *_: None)
            assert main([command, *files, *flags]) == 0
        page = visit((tmp_path / "page.html").as_uri())
        page.wait_for_function(
            "() => [...document.querySelectorAll('.plot')].every(p => p.querySelector('.trace'))"
        )
        assert page.locator("img").count() == 0
        plots = page.eval_on_selector_all(
            ".plot", "all => all.map(p => [p.previousSibling.textContent, p.data])"
        )
        traces = {h.removeprefix(f"{NAME}: "): {t["name"]: t for t in data} for h, data in plots}
        return pl.read_parquet(tmp_path / "out.parquet"), page, traces

    return run


def test_the_volatility_page_ends_on_the_last_readings(run, tmp_path):
    rows, _, plots = run("volatility", "--risk=risk.parquet")
    assert 1000 < len(plots["price"]["price"]["y"]) <= 3000 < len(rows)
    assert plots["volatility"]["tick by tick"]["y"][-1] == rows["volatility"][-1]
    assert plots["volatility"]["daily RiskMetrics"]["y"][-1] == rows["daily_volatility"][-1]
    last_risk = pl.read_parquet(tmp_path / "risk.parquet")["value_at_risk"][-1]
    assert plots["p: value at risk"]["value at risk"]["y"][-1] == last_risk


def test_the_bars_page_has_the_papers_tables_and_figures(run):
    rows, page, plots = run("bars")
    outliers, z = rows.filter("outlier"), rows["standardised"].drop_nulls()
    first, second = (
        page.locator("table").nth(at).locator("tr").nth(3).inner_text().split() for at in (0, 1)
    )
    assert float(first[5]) == pytest.approx(stats.kurtosis(z, fisher=False), rel=1e-5)
    assert second[:4] == ["garch", str(len(z)), str(len(z) - len(outliers)), str(len(outliers))]
    assert sorted(plots["returns and outliers"]["outliers"]["y"]) == sorted(outliers["return"])
    assert np.argmax(plots["daily pattern"]["while open"]["y"]) / 12 == pytest.approx(14, abs=1)
    assert plots["volatility signature"]["realised volatility"]["x"] == [300, 600, 900, 1800, 3600]
    normal = plots["Q-Q plot"]["garch, retained"]
    assert normal["y"] == pytest.approx(normal["x"], abs=0.8)
    sizes = plots["autocorrelation of absolute returns"]
    assert sizes["raw"]["y"][287] > 0.1 > abs(sizes["garch"]["y"][287])
    assert len(plots["autocorrelation of returns"]["realised"]["y"]) == 30


def test_a_line_is_broken_across_a_weekend():
    hours = pl.Series([0, 1, 2, 3, 52, 53]) * 3600 * 10**9
    rows = pl.DataFrame({"time": hours.cast(pl.Datetime("ns")), "price": 1.0})
    assert with_breaks(rows)["price"].to_list() == [1, 1, 1, 1, None, 1, 1]
