import polars as pl
import pytest

from harness.triangles import simulate_triangle
from pipeline.cli import main


def test_the_page_draws_each_pair_and_marks_the_mispriced_tick(visit, tmp_path):
    error = pl.when(pl.int_range(pl.len()) == 2000).then(1.001).otherwise(1.0)
    ticks = simulate_triangle(7, 1500).with_columns(pl.col("bid", "ask") * error)
    source, out, plot = (str(tmp_path / name) for name in ("in.csv", "out.csv", "plot.html"))
    ticks.write_csv(source)
    assert main(["arbitrage", source, "-o", out, "--report", plot]) == 0
    page = visit(f"file://{plot}")
    page.wait_for_function("document.querySelectorAll('.js-plotly-plot').length == 4")
    assert page.locator(".scatterlayer .js-line").count() == 6
    assert page.locator(".scatterlayer .point").count() == 2  # on its pair, and among the sizes
    assert ticks["instrument"][2000] in page.locator("tbody tr").inner_text()
    quoted, implied = map(float, page.locator("tbody td").all_text_contents()[2:4])
    assert quoted / implied == pytest.approx(1.001, abs=2e-4)
