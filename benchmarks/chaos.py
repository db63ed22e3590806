"""Many faults in a row, under load: were ticks lost, repeated or changed?

python -m benchmarks.chaos [--faults 100] [--seed 1] [--rate 2000]
"""

import argparse
import statistics
import sys
from collections.abc import Sequence

import polars as pl

from benchmarks.faults import BROKER, SETTINGS, Faults, Feeder
from benchmarks.rig import Rig, scratch_broker


def main(argv: Sequence[str] = ()) -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--faults", type=int, default=100)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--rate", type=int, default=2000, help="ticks a second")
    args = parser.parse_args(argv)

    seconds: dict[str, list[float]] = {}
    with (
        scratch_broker(**BROKER) as (broker, folder),
        Rig(broker.address, folder, config=SETTINGS) as rig,
    ):
        faults = Faults(rig, broker, args.seed)
        with Feeder(rig, args.seed, args.rate) as feeder:
            for number in range(1, args.faults + 1):
                fault = faults.random.choice(faults.all())
                taken = faults.inflict(fault)
                seconds.setdefault(fault.__name__, []).append(taken)
                print(f"{number:4} {fault.__name__:18} {taken:5.1f} s", file=sys.stderr)
        rig.drain()
        ticks = pl.concat(feeder.sent)
        damage = rig.damage(ticks)
        counted = sum(stats["ticks"] for stats in rig.messages("stats"))

    print(f"{'fault':18} times  seconds to recover: median  worst")
    for name, taken in sorted(seconds.items()):
        print(f"{name:18} {len(taken):5} {statistics.median(taken):27.1f} {max(taken):6.1f}")
    print(f"{args.faults} faults, {len(ticks):,} ticks, {counted:,} counted in the statistics")
    print(
        ", ".join(f"{count} {name.replace('_', ' ')}" for name, count in damage._asdict().items())
    )
    return int(any(damage) or counted != len(ticks))


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
