"""Fit the network that weighs the filter's evidence, and write it into the package.

It learns from simulated tapes, and from the real series and referees that OLSEN_DATA names.
"""

import argparse
import json

import numpy as np

from benchmarks.fit import leave_out
from benchmarks.fit.examples import Examples, examples
from benchmarks.fit.training import train
from benchmarks.fit.training_series import training_series
from pipeline.olsen.evidence.network import WEIGHTS, to_model


def fit(rows: Examples, steps: int) -> dict[str, dict[str, list]]:
    """The weights of both networks."""
    networks = {
        "realtime": train(rows.realtime, rows.is_good, rows.realtime_weights, steps),
        "hindsight": train(rows.hindsight, rows.is_good, rows.hindsight_weights, steps),
    }
    return {mode: {k: v.tolist() for k, v in own.items()} for mode, own in networks.items()}


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.fit", description=__doc__)
    parser.add_argument("--tapes", type=int, default=800, help="how many to simulate")
    parser.add_argument("--steps", type=int, default=80_000, help="of gradient descent")
    parser.add_argument(
        "--leave-out",
        action="store_true",
        help="write nothing, but score seven fits on the series and kinds that each leaves out",
    )
    args = parser.parse_args()

    rng = np.random.default_rng(0)
    parts = [examples(given, rng) for given in training_series(args.tapes)]
    rows = Examples(*map(np.concatenate, zip(*parts, strict=True)))
    del parts
    print(f"{len(rows.is_good):,} values, {np.mean(~rows.is_good):.0%} of them wrong", flush=True)
    if args.leave_out:
        leave_out.report(rows, lambda kept: to_model(fit(kept, args.steps)))
    else:
        WEIGHTS.write_text(json.dumps(fit(rows, args.steps), separators=(",", ":")) + "\n")


if __name__ == "__main__":
    main()
