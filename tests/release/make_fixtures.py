"""Store one of everything with a release, for all later ones to open.

    PYTHONPATH=CHECKOUT_OF_THE_RELEASE python tests/release/make_fixtures.py tests/release/0.2

A release's folder is written once, and never changed.
"""

import shutil
import subprocess
import sys
import tarfile
import tempfile
import time
import tomllib
from pathlib import Path

import msgspec
import polars as pl


def olsen(*arguments):
    command = [sys.executable, "-P", "-m", "pipeline", *map(str, arguments)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout


def store_files(ticks, scratch, folder):
    first, config = scratch / "first.parquet", ("--config", folder / "worker.toml")
    ticks[: scenario.SNAPSHOT_AT].write_parquet(first)
    state = folder / "strong.state"
    olsen("clean", first, *config, "-o", folder / "cleaned.parquet", "--state-out", state)
    olsen("clean", first, *config, "--state-out", folder / "weak.state", "--weak")

    euro = ticks[: scenario.SNAPSHOT_AT].filter(instrument="EURUSD")
    single = pipeline.OlsenFilter("EURUSD", historical=True)
    single.update_many(euro["time"], bid=euro["bid"], ask=euro["ask"])
    single.take_historical().write_parquet(folder / "python-taken.parquet")
    single.save(folder / "python.state")
    stream = scenario.OPERATOR.stream()
    stream.update(euro["bid"].to_numpy(), euro["time"].to_numpy())
    (folder / "operator.checkpoint").write_bytes(stream.checkpoint())


def store_folders(ticks, scratch, folder):
    """One folder of two runs that share a state, and one of two runs that share none."""
    state, config = folder / "chained.state", ("--config", scratch / "named.toml")
    for number, rows in enumerate([ticks[:600], ticks[600 : scenario.SNAPSHOT_AT]]):
        rows.write_parquet(part := scratch / f"part{number}.parquet")
        flags = ["--state-in", state] if number else []
        olsen("clean", part, *config, *flags, "--state-out", state, "-o", f"{folder}/chained/")
        olsen("clean", part, "--mode", "realtime", "-o", f"{folder}/separate/")


def filter_defaults():
    """Every setting of the filter, spelled out, since a later release may retire any of them."""
    defaults = msgspec.to_builtins(FilterSettings())
    return {name: value for name, value in defaults.items() if value is not None}


def every_setting():
    """The tables of a settings file that names every setting, most of them at their defaults."""
    tables = msgspec.to_builtins(Settings())
    del tables["defaults"]
    tables["input"] |= {name: name for name, value in tables["input"].items() if value is None}
    tables["input"] |= {"time_unit": "ms", "time_zone": "Europe/Zurich", "topics": ["fx.quotes"]}
    tables["input"]["decimal_mark"] = "."
    tables["worker"]["archive_folder"] = "dated"
    tables["kafka"] = {"linger": {"ms": 5}}
    tables["baskets"] = {"majors": msgspec.to_builtins(BasketSettings(scenario.PAIRS))}
    tables["portfolios"] = {"book": msgspec.to_builtins(PortfolioSettings({"EURUSD": 1e6}))}
    tables["instruments"] = {"EUR*": filter_defaults() | {"lower_limit": 0.0}}
    for name, table in tables.items():
        tables[name] = {key: value for key, value in table.items() if value is not None}
    return filter_defaults() | tables


def store_cluster(ticks, scratch, folder):
    with LocalBroker(scratch / "broker", properties=scenario.BROKER) as broker:
        flags = ("--broker", broker.address, "--config", folder / "worker.toml")

        def send(rows):
            rows.write_parquet(scratch / "rows.parquet")
            olsen("replay", scratch / "rows.parquet", *flags)
            time.sleep(12)  # for every stage to commit, and for a dated checkpoint

        def worker():
            data = ("--data", scratch / "data")
            return WorkerProcess(scratch / "log", *flags, *data).wait_until_ready()

        with worker():
            send(ticks[:600])
            olsen("control", "warning", "USDJPY", *flags)
            olsen("control", "flush", "EURUSD", *flags)
            olsen("control", "settings", scratch / "named.toml", *flags)
            send(ticks[600 : scenario.SNAPSHOT_AT])
        olsen("export", "ticks.realtime", "-o", folder / "exported", *flags)
        dated = scratch / "data/ticks/checkpoints"
        shutil.copytree(max(dated.iterdir()), folder / "dated")
        with worker() as crashing:
            send(ticks[scenario.SNAPSHOT_AT : scenario.CRASH_AT])
            crashing.kill()
        (folder / "journal.jsonl").write_bytes(olsen("tail", "ticks.journal", *flags))
    shutil.rmtree(dated)

    def anonymous(member):
        is_diary = Path(member.name).name.startswith("LOG")  # RocksDB's own messages
        return None if is_diary else member.replace(uid=0, gid=0, uname="", gname="", deep=False)

    with tarfile.open(folder / "cluster.tar.xz", "w:xz") as archive:
        archive.add(scratch / "broker/data", "broker/data", filter=anonymous)
        archive.add(scratch / "data", "data", filter=anonymous)


def main(folder):
    folder.mkdir()
    ticks = simulate_triangle(1, scenario.SECONDS).select("time", "instrument", "bid", "ask")
    ticks = ticks.with_columns(pl.col("bid", "ask").round(5), origin=pl.lit("A"))
    ticks.write_parquet(folder / "ticks.parquet")
    (folder / "worker.toml").write_text(scenario.WORKER_SETTINGS.lstrip())
    (folder / "every-setting.toml").write_bytes(msgspec.toml.encode(every_setting()))
    with tempfile.TemporaryDirectory(prefix="olsen-") as scratch:
        named = filter_defaults() | tomllib.loads(scenario.WORKER_SETTINGS)
        Path(scratch, "named.toml").write_bytes(msgspec.toml.encode(named))
        store_files(ticks, Path(scratch), folder)
        store_folders(ticks, Path(scratch), folder)
        store_cluster(ticks, Path(scratch), folder)


if __name__ == "__main__":
    import scenario

    import pipeline
    from harness.triangles import simulate_triangle
    from pipeline.agents.process import WorkerProcess
    from pipeline.kafka.broker import LocalBroker
    from pipeline.settings import Settings
    from pipeline.settings.baskets import BasketSettings
    from pipeline.settings.filter import FilterSettings
    from pipeline.settings.risk import PortfolioSettings

    main(Path(sys.argv[1]).resolve())
