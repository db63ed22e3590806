"""Getting results out of a pipeline on a real broker: export, tail, report, compare and explain."""

import contextlib
import io
import json
import subprocess
import sys
import time

import pandas as pd
import polars as pl
import pytest
from confluent_kafka import TopicPartition

from harness.rig import Damage, Rig, cleaned, compare, market
from pipeline.cli import main

TICKS = market(11, 3000, 3)
SETTINGS = '[worker]\npartitions = 2\narchive_seconds = 1\n[output]\naccepted = "historical"'

# An export that dies at the Nth time that it makes something durable.
DYING = """
import itertools, os, sys
from pipeline.storage import atomic
from pipeline.topics import tables
from pipeline.cli import main

calls, sync, fatal = itertools.count(1), atomic.sync, int(sys.argv[1])
atomic.sync = lambda folder: os._exit(9) if next(calls) == fatal else sync(folder)
tables._ROWS = 500
sys.exit(main(sys.argv[2:]))
"""


def run(*arguments, code=0):
    out, errors = io.TextIOWrapper(io.BytesIO(), write_through=True), io.StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(errors):
        assert main(list(map(str, arguments))) == code, errors.getvalue()
    return out.buffer.getvalue().decode() or errors.getvalue()


def exported(folder):
    return pl.read_parquet(folder / "**/*.parquet").sort("instrument", "seq")


@pytest.fixture(scope="module")
def done(broker, tmp_path_factory):
    """A pipeline that has judged single ticks, then a control, and then frames."""
    with Rig(broker.address, tmp_path_factory.mktemp("done"), "done", SETTINGS) as rig:
        worker = rig.worker().wait_until_ready()
        rig.send(TICKS[:1000])
        rig.drain(flush=False)
        time.sleep(1.5)  # for a dated checkpoint
        rig.send(TICKS[1000:1500])
        rig.control("*", "warning")
        rig.send(TICKS[1500:], encoding="msgpack", frame=100)
        rig.drain()
        rig.metrics = worker.get("/metrics")
        worker.stop()
        rig.at = ["--broker", rig.address]
        rig.expected = cleaned(TICKS, "historical", journal=rig.journal())
        yield rig


def test_the_metrics_have_the_version_the_latency_and_counters_that_start_at_zero(done):
    assert 'olsen_build_info{settings="' in done.metrics
    assert 'olsen_dead_letters_total{cause="ragged"} 0.0' in done.metrics
    assert 'olsen_alerts_total{kind="gap"} 0.0' in done.metrics
    assert "olsen_verdict_latency_seconds_bucket" in done.metrics
    last = done.metrics.partition("\nolsen_last_verdict_timestamp_seconds ")[2].split()[0]
    assert 0 < time.time() - float(last) < 600


def test_accepted_ticks_have_a_topic_of_their_own(done):
    assert compare(done.verdicts("accepted"), done.expected.filter("accepted")) == Damage()
    assert len(done.verdicts("historical")) == len(TICKS) > done.expected["accepted"].sum()


def test_an_export_that_dies_at_any_step_loses_and_repeats_no_row(done, tmp_path):
    for fatal in (1, 2, 3):  # after the draft, the progress file, and the renaming
        command = ["export", "done.historical", *done.at, "-o", folder := tmp_path / str(fatal)]
        died = subprocess.run([sys.executable, "-c", DYING, str(fatal), *map(str, command)])
        assert died.returncode == 9
        run(*command)
        assert compare(exported(folder), done.expected) == Damage()
    assert len(pd.read_parquet(folder)) == len(TICKS)
    run("report", folder, "-o", tmp_path / "page.html")
    assert "Wrote 0 rows" in run(*command)
    assert "another choice" in run(*command, "--instrument", "SIM1", code=2)


def test_tail_and_export_select_by_instrument_and_time(done, tmp_path):
    start, end = TICKS["time"].sort()[[1000, 2200]].dt.truncate("1s")
    chosen = ["--instrument", "SIM[01]", "--from", start.isoformat(), "--until", end.isoformat()]
    expected = done.expected.filter(
        pl.col("instrument") != "SIM2", pl.col("time").is_between(start, end, "left")
    )
    run("export", "done.historical", *done.at, *chosen, "-o", tmp_path / "some")
    assert compare(exported(tmp_path / "some"), expected) == Damage()
    seqs = [json.loads(x)["seq"] for x in run("tail", "done.historical", *done.at, *chosen).split()]
    assert sum(len(seq) if type(seq) is list else 1 for seq in seqs) == len(expected) > 0


def test_a_dump_of_the_raw_topic_and_the_journal_repeat_production(done, tmp_path):
    raw, journal, out = (tmp_path / name for name in ("raw.jsonl", "j.jsonl", "out.parquet"))
    raw.write_text(run("tail", "done.raw", *done.at))
    journal.write_text(run("tail", "done.journal", *done.at))
    run("clean", raw, "--journal", journal, "-o", out)
    assert compare(pl.read_parquet(out), done.expected) == Damage()


def test_report_compare_and_clean_take_topics_and_dumps_with_frames(done, tmp_path):
    dump, page, out = (tmp_path / name for name in ("dump.jsonl", "page.html", "out.parquet"))
    dump.write_text(run("tail", "done.historical", *done.at))
    for source in ([dump], ["done.historical", *done.at]):
        run("report", *source, "-o", page)
        assert "SIM2" in page.read_text()
    assert "--prefix done" in page.read_text()
    cleaned(TICKS, "realtime", journal=done.journal()).write_parquet(out)
    of_topics = run("compare", "done.realtime", "done.historical", *done.at).splitlines()
    assert of_topics[2:] == run("compare", out, dump).splitlines()[2:]

    assert "holds verdicts already" in run("clean", dump, "-o", out)
    assert compare(pl.read_parquet(out), cleaned(TICKS, "historical")) == Damage()


def test_an_amendment_is_applied_to_new_exports_and_to_earlier_ones(done, tmp_path):
    name, seq = done.expected.filter(~pl.col("accepted")).select("instrument", "seq").row(0)
    export = ["export", "done.realtime", *done.at, "-o"]
    run(*export, tmp_path / "earlier")
    run("control", "overrule", name, "--seq", seq, "--accept", "--note", "true", *done.flags)
    try:
        for folder in (tmp_path / "earlier", tmp_path / "new"):
            run(*export, folder)
            rows = exported(folder).filter("amended").select("instrument", "seq", "accepted")
            assert rows.rows() == [(name, seq, True)]
        assert "An operator accepted" in run(
            "explain", *done.flags, "--instrument", name, "--seq", seq
        )
        assert "no verdict" in run(
            "control", "overrule", name, "--seq", 10**6, "--reject", *done.flags, code=2
        )
    finally:
        done.cluster.admin.delete_topics(["done.amendments"])["done.amendments"].result()
        done.wait_for(lambda: not done.cluster.find("done.amendments"))


def test_a_live_verdict_is_reproduced_or_else_that_is_said(done, tmp_path):
    late = done.expected.filter(~pl.col("accepted"), pl.col("reason") == "change").row(
        -1, named=True
    )
    explain = ["explain", *done.flags, "--instrument", late["instrument"]]
    folder = done.folder / "a" / "done" / "checkpoints"
    told = run(*explain, "--seq", late["seq"], "--checkpoints", folder)
    assert "Reproduced the published real-time and historical verdict from the checkpoint" in told
    assert "from the start of the raw topic" in run(*explain, "--time", late["time"].isoformat())
    assert "has no tick with seq" in run(*explain, "--seq", 10**6, code=2)

    done.expected.filter(pl.col("seq") > 20).write_parquet(part := tmp_path / "part.parquet")
    told = run("explain", part, "--instrument", late["instrument"], "--seq", late["seq"])
    assert "only part of a run" in told

    starts = [
        TopicPartition("done.raw", p, min(50, end))
        for p, end in done.cluster.offsets("done.raw", [0, 1], "latest").items()
    ]
    for answer in done.cluster.admin.delete_records(starts).values():
        answer.result()
    assert "could NOT be reproduced" in run(*explain, "--seq", late["seq"], code=1)


def test_a_live_tick_that_the_venue_rule_rejected_is_explained_as_such(broker, tmp_path):
    ticks = market(12, 300, 1)
    seq = ticks["origin"].to_list().index("V1", 100)
    with Rig(broker.address, tmp_path, "venues", '[rules]\nexclude_venues = ["V1"]') as rig:
        rig.worker().wait_until_ready()
        rig.send(ticks)
        rig.drain()
        told = run("explain", *rig.flags, "--instrument", "SIM0", "--seq", seq)
    assert "Reproduced the published real-time and historical verdict" in told
    assert "Real time:  rejected as venue" in told
    assert "Historical: rejected as venue" in told
