"""The guides to the pipeline work as they are written, on a real broker."""

import itertools
import json
import re
import shlex
from pathlib import Path

import polars as pl
import pytest

from harness.rig import Damage, Rig, cleaned, compare, market
from pipeline.kafka.sending import Sender

GUIDES = Path(__file__).parents[1] / "docs" / "how-to"
TICKS = market(31, 1500, 2)


class Reader:
    """Follows a guide, block by block. Only the broker's address and the prefixes are changed."""

    def __init__(self, rig, olsen):
        self.rig, self.olsen, self.names, self.rigs = rig, olsen, {}, {rig.prefix: rig}

    def open(self, name):
        text = (GUIDES / name).read_text().replace("127.0.0.1:9092", self.rig.address)
        text = re.sub(r"\bticks\.(?=[a-z])", f"{self.rig.prefix}.", text)
        self.blocks = re.findall(r"^```(\w*) ?(\S*)\n(.*?)^```", text, re.M | re.S)
        self.blocks = [block for block in self.blocks if block[0] and block[0] != "text"]

    def follow(self, count=None):
        """Returns what each command printed."""
        blocks, self.blocks = self.blocks[:count], self.blocks[count or len(self.blocks) :]
        printed = []
        for kind, name, text in blocks:
            if kind == "toml":
                Path(name).write_text(text)
            elif kind == "python":
                exec(text, self.names)
            else:
                printed += [self.run(*shlex.split(line)[1:]) for line in text.splitlines()]
        return printed

    def run(self, command, *arguments):
        flags = dict(itertools.pairwise(arguments))
        prefix = flags.get("--prefix", self.rig.prefix)
        if command == "worker":
            rig = self.rigs.get(prefix) or Rig(self.rig.address, self.rig.folder, prefix)
            rig.configure(Path(flags["--config"]).read_text() if "--config" in flags else "")
            self.rigs[prefix] = rig
            self.rig.workers.append(rig.worker(*arguments).wait_until_ready())
            return rig.drain(flush=False)
        has_prefix = command not in ("tail", "export", "report", "compare")
        where = ["--broker", self.rig.address, *["--prefix", prefix] * has_prefix]
        printed = self.olsen(command, *arguments, *where)
        if command == "control":
            self.rig.drain(flush=False)
        return printed


@pytest.fixture
def reader(rig, olsen, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return Reader(rig, olsen)


def test_connect_existing_topics(reader, rig):
    reader.open("existing-topics.md")
    trade, quote, heartbeat = reader.blocks.pop(0)[2].encode().splitlines()
    with Sender(rig.cluster) as sender:
        for name, partitions, value in (("trades", 1, trade), ("quotes", 2, quote)):
            rig.cluster.ensure(f"exchange.{name}", partitions)
            sender.send(f"exchange.{name}", [(None, value, None), (None, heartbeat, None)])
    *_, dead, verdicts = reader.follow()
    assert not dead
    first, second = map(json.loads, verdicts.splitlines())
    assert (first["bid"], first["ask"], second["price"]) == (91000, 91001, 91000.5)


def test_write_a_producer_and_a_consumer_and_find_out_why_a_tick_was_rejected(reader, rig):
    reader.open("producer-and-consumer.md")
    reader.follow()
    assert reader.names["rejected"] == [120]
    rig.drain()
    reader.open("why-rejected-live.md")
    assert reader.follow()[1].startswith("Reproduced the published real-time and historical")
    assert pl.read_parquet("verdicts/**/*.parquet")["accepted"].all()


def test_backfill_and_go_live_and_then_upgrade(reader, rig):
    TICKS[:700].write_parquet("history.parquet")
    rig.send(TICKS[600:1200])
    reader.open("backfill.md")
    reader.follow()
    exports = [pl.read_parquet(f"{name}/**/*.parquet") for name in ("history", "live")]
    both = pl.concat(exports, how="diagonal")
    damage = compare(both, cleaned(TICKS[:1200], "historical"))
    assert (damage.lost, damage.repeated) == (0, 0)

    reader.open("upgrade.md")  # tests/release/ does this from what the last release stored
    reader.follow(1)
    assert rig.workers[-1].stop() == 0
    rig.send(TICKS[1200:])
    listed = [line.split()[:2] for line in reader.follow()[-1].splitlines()[1:]]
    assert {name: int(seq) for name, seq in listed} == dict(
        TICKS["instrument"].value_counts().rows()
    )
    assert compare(rig.verdicts("realtime"), cleaned(TICKS, "realtime")[700:]) == Damage()


def with_growing_spikes(ticks):
    """From harmless to gross, so that some lie between what two tolerances allow."""
    row = pl.int_range(pl.len())
    factor = pl.when(row % 20 == 19).then(1 + 1e-4 * 1.15 ** (row // 20)).otherwise(1)
    return ticks.with_columns(pl.col("bid", "ask") * factor)


def test_try_new_settings_in_the_shadow_of_the_old(reader, rig):
    rig.send(TICKS[:700])
    reader.run("worker")
    reader.open("shadow.md")
    reader.follow(2)
    rig.send(with_growing_spikes(TICKS[700:]))
    for each in reader.rigs.values():
        each.drain(flush=False)
    reader.follow()
    live, shadow = (each.verdicts("realtime") for each in reader.rigs.values())
    both = shadow.join(live, ["instrument", "seq", "time"])
    assert len(both) == len(shadow) == len(TICKS) - 700
    assert (
        len(pl.read_csv("differences.csv"))
        == (both["accepted"] != both["accepted_right"]).sum()
        > 0
    )
    assert [entry.settings for entry in rig.journal()] == [{"tolerance": 2}] * 2
