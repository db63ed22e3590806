"""A short run through files, a broker and a worker, for environments that have no test tools."""

import importlib
import sys

import polars as pl

from harness.rig import Damage, Rig, market, scratch_broker
from pipeline.cli import COMMANDS, main
from pipeline.kafka.registry import Registry
from pipeline.wire.codecs.formats import REGISTRY_CODECS


def run() -> None:
    for command in COMMANDS:
        importlib.import_module(f"pipeline.cli.{command}")
    ticks = market(1, 2000, 3)
    with (
        scratch_broker() as (broker, folder),
        Rig(broker.address, folder, config='calendar = "XNYS"') as rig,
    ):
        source = folder / "ticks.csv"
        ticks.write_csv(source)
        out, config = str(folder / "out.parquet"), f"--config={rig.config}"
        assert main(["clean", str(source), "-o", out, config]) == 0
        assert len(pl.read_parquet(out)) == len(ticks)
        assert main(["report", out, "-o", str(folder / "report.html")]) == 0
        worker = rig.worker()
        assert main(["replay", str(source), "--partitioner", "java", *rig.flags]) == 0
        rig.drain()
        assert rig.damage(ticks) == Damage()
        assert worker.stop() == 0
        assert "Traceback" not in worker.log.read_text()
    Registry({"url": "http://127.0.0.1:1"})  # which imports its client, and connects to nothing
    for name in ("avro", "protobuf"):
        assert REGISTRY_CODECS[name]._verdict_reader
    print(f"Python {sys.version.split()[0]}: all is well")


if __name__ == "__main__":
    run()
