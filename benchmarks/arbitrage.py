"""Accuracy and speed of arbitrage detection and of artificial quotes."""

import numpy as np
import polars as pl
from filterpy.kalman import KalmanFilter

from benchmarks.timing import best_times
from harness import triangles
from harness.triangles import simulate_triangle
from pipeline.arbitrage import Detector
from pipeline.compiled import Array
from pipeline.settings.baskets import BasketSettings

SEEDS = range(10)
SPARSE_SETTINGS = {
    "alone": {},
    "triangle": {"sources": "legs"},
    "covariance": {"sources": "legs", "use_triangle": False},
}


def with_filterpy(detector: Detector, ticks: Array) -> None:
    """The detector's present linear model: a prediction each second, and an update each tick."""
    model = detector.model
    (rates, inputs), size = model.linear.shape, model.observation.shape[1]
    kalman = KalmanFilter(size, 1)
    kalman.F[rates : 2 * rates + inputs] = 0
    kalman.F[: 2 * rates, rates : rates + inputs] = np.vstack([model.linear] * 2)
    kalman.F[2 * rates : 2 * rates + inputs, rates : rates + inputs] = np.eye(inputs)
    kalman.Q[:], kalman.P = 0, np.eye(size) * 1e8
    kalman.Q[: 2 * rates, : 2 * rates] = np.tile(model.state_noise, (2, 2))
    pauses = np.diff(ticks["time"] // 10**9, prepend=ticks["time"][0] // 10**9)
    logs = triangles.log_middles(ticks) * 1e4
    for pause, pair, rate in zip(pauses.tolist(), ticks["slot"].tolist(), logs, strict=True):
        for _ in range(pause):
            kalman.predict()
        kalman.update(rate, model.tick_noise[pair], model.observation[pair : pair + 1])


def speed(frame: pl.DataFrame) -> None:
    pairs, ticks = triangles.pack(frame)
    fixed, fitted = BasketSettings(pairs, warm_up_ticks=10**9), Detector(BasketSettings(pairs))
    fitted.process(ticks)
    baseline, *own = best_times(
        lambda: with_filterpy(fitted, ticks),
        lambda: Detector(fixed).process(ticks),
        lambda: Detector(BasketSettings(pairs)).process(ticks),
        runs=3,
    )
    for name, seconds in zip(("a fixed model", "with its refits"), own, strict=True):
        rate = len(ticks) / seconds
        print(f"  {name}: {rate:,.0f} ticks a second, {baseline / seconds:.0f} × filterpy")


def accuracy(frame: pl.DataFrame) -> None:
    for dynamics in ("random_walk", "linear", "neural"):
        squared, absolute = triangles.error_ratios(frame, dynamics)
        print(f"  {dynamics}: error over no change's: MSE {squared:.3f}, MAD {absolute:.3f}")
    squared, absolute = triangles.error_ratios(frame, "linear", score="gaussian")
    print(f"  linear, with Gaussian scores: MSE {squared:.3f}, MAD {absolute:.3f}")
    best, correlations = triangles.foreseeable(frame)
    print(f"  a regression with hindsight: MSE {best:.3f}; lag 1: {np.round(correlations, 2)}")
    found, others = np.mean([triangles.detection(frame, seed) for seed in SEEDS], axis=0)
    print(f"  moved ticks: {found:.1f}% found, {others:.2f}% of the others flagged")
    for name, settings in SPARSE_SETTINGS.items():
        scores = [triangles.sparse_cross(frame, seed, settings) for seed in SEEDS]
        passed, false = np.mean(scores, axis=0)
        print(f"  sparse cross, {name}: {passed:.1f}% of errors pass, {false:.2f}% false")


def main() -> None:
    frames = {"simulated": simulate_triangle(1, 36_000, reversion=0.3)}
    if triangles.REAL.exists():
        frames["real"] = triangles.real_triangle()
    for name, frame in frames.items():
        print(f"{name} triangle, {frame.height:,} ticks")
        accuracy(frame)
        speed(frame)


if __name__ == "__main__":
    main()
