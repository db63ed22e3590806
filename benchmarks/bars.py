"""Bar cleaning: recovery of a planted truth, the paper's tables on real bars, and speed.

python -m benchmarks.bars [FOLDER OF BAR FILES]
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from arch import arch_model

import pipeline
from benchmarks.timing import best_times
from benchmarks.volatility import BAR_FILES, calendar_of
from pipeline.api.accepted import frame_source
from pipeline.api.bars import BarSeries
from pipeline.bars.hindsight import Sample
from pipeline.bars.statistics import METHODS, discards, distributions, moments
from pipeline.bars.volatility import Garch
from pipeline.files import read_ticks
from pipeline.settings import parse_settings
from pipeline.simulate.processes import SeasonalGarch, seasonal_garch

CONTINUOUS = {"calendar": "continuous"}
LITERAL = {"pattern_returns": 1, "fit_limit": 1e9}
LITERAL |= {"threshold": 3, "mad_floor": 0, "extreme": 1.5, "neighbours": 5}
"""The paper to the letter: no estimate is robust, and the MAD is plain, in short clusters."""


class Score(NamedTuple):
    precision: float
    recall: float


def sample_of(bars: pl.DataFrame, **choices: Any) -> Sample:
    settings = parse_settings({"calendar": calendar_of(bars), "bars": choices})
    return BarSeries(frame_source(bars, settings, None, None), signatures=1).studies()[0][0]


def recovered(truth: SeasonalGarch, **choices: Any) -> tuple[float, Garch]:
    """The RMS relative error of the pattern, and the fitted GARCH."""
    model = sample_of(truth.bars, **choices).model
    return float(np.sqrt(np.mean((model.pattern[1] / truth.pattern - 1) ** 2))), model.garch


def score(truth: SeasonalGarch, past_only: bool = False, **choices: Any) -> Score:
    rows = pipeline.clean_bars(
        truth.bars, past_only=past_only, config=CONTINUOUS | {"bars": choices}
    )
    is_flagged = (rows["reason"] == "outlier").to_numpy()
    hits = np.sum(is_flagged & truth.is_outlier)
    return Score(hits / is_flagged.sum(), hits / truth.is_outlier.sum())


def simulation() -> None:
    truth = seasonal_garch(1, 260)
    print(
        "260 days of GARCH (omega 0.04, alpha 0.08, beta 0.88) with a daily pattern, and "
        f"{truth.is_outlier.sum()} outliers of 6 to 15 sigma"
    )
    for name, choices in (("defaults", {}), ("literal", LITERAL)):
        error, garch = recovered(truth, **choices)
        print(
            f"  {name}: pattern within {error:.1%} RMS; omega, alpha, beta {np.round(garch[1:], 3)}"
        )
    small = seasonal_garch(1, 260, outlier_sizes=(4, 6))
    for name, found in {
        "defaults": score(truth),
        "realised": score(truth, method="realised"),
        "past only": score(truth, past_only=True),
        "threshold 3": score(truth, threshold=3),
        "literal": score(truth, **LITERAL),
        "defaults, outliers of 4 to 6 sigma": score(small),
    }.items():
        print(f"  {name}: precision {found.precision:.1%}, recall {found.recall:.1%}")


def real_months(folder: Path) -> None:
    print("Raw, realised, GARCH. The paper: kurtosis 118-244, 19-22, 12-13; 1.6-6.1% discarded")
    for path in sorted(folder.glob("*.csv.gz")):
        bars = pl.concat(read_ticks(path))
        returns = pipeline.clean_bars(bars)["return"].drop_nulls().to_numpy()
        print(f"  {path.name}: kurtosis {moments(returns)['kurtosis']:.1f} with gap returns")
        for name, choices in (
            ("defaults", {}),
            ("threshold 3", {"threshold": 3}),
            ("literal", LITERAL),
        ):
            sample = sample_of(bars, **choices)
            tables = {method: sample.table(method) for method in METHODS}
            kurtosis = distributions(tables)["kurtosis"].round(1).to_list()
            print(
                f"    {name}: kurtosis {kurtosis[:3]}, of the accepted {kurtosis[3:]}; "
                f"% discarded {discards(tables)['% discarded'].to_list()}"
            )


def speed() -> None:
    bars = seasonal_garch(2, 365).bars
    rows = pipeline.clean_bars(bars, config=CONTINUOUS).filter("accepted")
    filtered = (rows["return"] / rows["seasonal"]).to_numpy()
    fit, whole = best_times(
        lambda: arch_model(filtered, rescale=False).fit(disp="off"),
        lambda: pipeline.clean_bars(bars, config=CONTINUOUS),
    )
    print(
        f"A year of {len(bars):,} bars: arch's fit alone {fit:.3f} s, clean_bars {whole:.3f} s, "
        f"{whole / fit:.2f} times as long"
    )


def main() -> None:
    simulation()
    real_months(Path(sys.argv[1]) if sys.argv[1:] else BAR_FILES)
    speed()


if __name__ == "__main__":
    main()
