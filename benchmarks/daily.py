"""Daily measures and a share's volatility, against a simulated truth and on a real tape.

python -m benchmarks.daily
"""

import numpy as np
import polars as pl

import pipeline
from harness.outside import OUTSIDE
from harness.stock import as_verdicts, simulate_stock

MEASURES = ("realized_variance", "bipower_variation", "realized_kernel")


def measures() -> None:
    print("500 sessions of 10,000 trades; over the true variance: mean, standard deviation")
    for name, length, how in (
        ("noise of 1 bp", "5m", {}),
        ("noise of 5 bp", "5m", {"noise": 5e-4}),
        ("a jump as large as the day's volatility", "5m", {"jump": 0.009}),
    ):
        stock = simulate_stock(1, 500, trades=10_000, **how)
        days = pipeline.realized_variance(as_verdicts(stock.trades), length=length)
        ratios = (days[measure].to_numpy() / stock.variances for measure in MEASURES)
        print(f"  {name}:", *(f"{each.mean():.2f}, {each.std():.2f};" for each in ratios))


def volatility() -> None:
    print("1,000 shares with a volatility of 1%, in regular hours: root mean square, and deciles")
    runs = (simulate_stock(seed, 30, trades=78, noise=0).trades for seed in range(1000))
    ticks = pl.concat(run.with_columns(instrument=pl.lit(str(k))) for k, run in enumerate(runs))
    ticks = as_verdicts(ticks.filter(pl.col("kind") != "extended"))
    for calendar in ("XNYS", None, "fx"):
        rows = pipeline.volatility(ticks, config={"calendar": calendar} if calendar else None)
        days = rows.group_by("instrument", pl.col("time").dt.date(), maintain_order=True).last()
        closes = 100 * days["volatility"].to_numpy().reshape(1000, 30)
        found = (
            f"day {day} {np.sqrt(np.mean(closes[:, day - 1] ** 2)):.2f} "
            f"{np.quantile(closes[:, day - 1], [0.1, 0.9]).round(2)};"
            for day in (1, 2, 30)
        )
        print(f"  {calendar or 'learned'}:", *found)


def real_tape() -> None:
    folder = OUTSIDE / "data/taq"
    if not folder.exists():
        return
    trades, quotes, theirs = (
        pipeline.read(folder / f"nyse-2018-{kind}.csv.gz")
        for kind in ("trades", "quotes", "trades-by-highfrequency")
    )
    print("An NYSE share in %: the last volatility, and each day's measures as volatilities")
    for name, ticks in {
        "all trades": trades,
        "all quotes": quotes,
        "NYSE's quotes": quotes.filter(origin="N"),
        "highfrequency's trades": as_verdicts(theirs),
    }.items():
        last = pipeline.volatility(ticks, config={"calendar": "XNYS"})["volatility"][-1]
        days = pipeline.realized_variance(ticks).select(pl.col(MEASURES).sqrt() * 100)
        print(f"  {name}: {100 * last:.2f};", days.to_numpy().round(2).tolist())


def main() -> None:
    measures()
    volatility()
    real_tape()


if __name__ == "__main__":
    main()
