"""What a worker uses over many rebalances, and its data folder under a steady load.

python -m benchmarks.leaks [--rebalances 100] [--minutes 5]
"""

import argparse
import sys
import time
from collections.abc import Sequence

import polars as pl

from harness.faults import REJOINING, Resources, rebalance
from harness.load import Feeder
from harness.rig import Rig, scratch_broker


def main(argv: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rebalances", type=int, default=100)
    parser.add_argument("--minutes", type=float, default=5)
    args = parser.parse_args(argv)
    config = "[worker]\nsnapshot_seconds = 0.5"  # so that a minute writes as much as two hours
    with scratch_broker() as (broker, folder), Rig(broker.address, folder, config=config) as rig:
        worker = rig.worker(command=("-c", REJOINING)).wait_until_ready()
        with Feeder(rig, seed=1, rate=400) as feeder:
            for number in range(1, args.rebalances + 1):
                rebalance(rig, worker)
                if number % 10 == 0:
                    print(f"after {number:3} rebalances: {Resources.of(worker)}", flush=True)
            for step in range(1, int(2 * args.minutes) + 1):
                time.sleep(30)
                size = sum(path.stat().st_size for path in (rig.folder / "a").rglob("*"))
                print(
                    f"after {step / 2} minutes the data folder has {size / 1e6:.1f} MB", flush=True
                )
        rig.drain()
        damage = rig.damage(pl.concat(feeder.sent))
        print(damage)
    return int(any(damage))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
