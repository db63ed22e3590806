"""Bar cleaning: recovery of a planted truth, the paper's tables on real bars, and speed.

python -m benchmarks.bars [FOLDER OF BAR FILES]
"""

import sys
from pathlib import Path

import numpy as np
import polars as pl
from arch import arch_model

import pipeline
from benchmarks.timing import best_times
from harness.bars import CONTINUOUS, LITERAL, recovered, sample_of, score
from harness.outside import OUTSIDE
from harness.processes import seasonal_garch
from pipeline.bars.statistics import METHODS, discards, distributions, moments
from pipeline.files import read_ticks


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
                f"    {name}: kurtosis {kurtosis[:3]}, of the retained {kurtosis[3:]}; "
                f"% discarded {discards(tables)['% discarded'].to_list()}"
            )


def speed() -> None:
    bars = seasonal_garch(2, 365).bars
    rows = pipeline.clean_bars(bars, config=CONTINUOUS).filter(~pl.col("outlier"), reason="ok")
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
    real_months(Path(sys.argv[1]) if sys.argv[1:] else OUTSIDE / "data/bars")
    speed()


if __name__ == "__main__":
    main()
