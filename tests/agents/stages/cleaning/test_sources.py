"""An instrument that is judged with the help of others, which must share its partition."""

import json

import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from harness.rig import MODES, Damage, cleaned, compare
from harness.triangles import simulate_triangle
from pipeline.agents.stage import Batch, Job, Outbox
from pipeline.agents.stages.directory import DirectoryStage
from pipeline.kafka.sending import PARTITIONERS, Sender, partition_of
from pipeline.settings import Settings, parse_settings
from pipeline.settings.families import Families
from pipeline.wire.messages import Assignment, as_record
from pipeline.wire.records import Record
from tests.agents.desk import Desk

IS_KEPT = (pl.col("instrument") != "EURJPY") | (pl.row_index() % 5 == 0)
TICKS = simulate_triangle(1, 1500).drop("true").filter(IS_KEPT)
LINKS = {"EURJPY": {"sources": ["EURUSD", "USDJPY"]}}
LINKED = parse_settings({"instruments": LINKS})


def damage(desk, first_settings=LINKED):
    journal = desk.journal()
    return {compare(desk.verdicts(m), cleaned(TICKS, m, first_settings, journal)) for m in MODES}


def test_a_family_reaches_through_globs_and_through_the_sources_of_sources():
    tables = {"*1M": {"sources": ["Y", "X"]}, "Y": {"sources": ["B"]}, "Q": {"sources": ["P"]}}
    families = Families(Settings(instruments=tables))
    assert [families.head(name) for name in ("EUR1M", "X", "Y", "Q", "Z")] == [*"BBBP", None]


@pytest.mark.slow
@settings(max_examples=15)
@given(
    st.lists(
        st.tuples(
            st.integers(1, 300),
            st.sampled_from(["snapshot", "crash", "flush", "reset", "new_definition"]),
            st.sampled_from(["EURUSD", "USDJPY", "EURJPY", "*"]),
        ),
        max_size=10,
    )
)
def test_crashes_and_controls_on_any_relative_give_the_file_cleaners_verdicts(steps):
    desk, done = Desk(instruments=LINKS), 0
    for count, event, name in [*steps, (len(TICKS), "flush", "*")]:
        desk.feed(TICKS[done : done + count])
        done += count
        if event in ("snapshot", "crash"):
            getattr(desk, event)()
        else:
            desk.control(name, event)
    assert damage(desk) == {Damage()}


def test_the_journal_places_a_sources_reset_among_its_followers_ticks():
    desk = Desk(instruments=LINKS)
    rows = TICKS.with_row_index().filter(instrument="EURJPY")["index"]
    for start, stop in zip([0, *rows[50::7] + 1], [*rows[50::7] + 1, len(TICKS)], strict=True):
        desk.feed(TICKS[start:stop])
        desk.control("EURUSD", "reset")
    desk.step(final=True)
    assert damage(desk) == {Damage()}
    source = TICKS.filter(instrument="EURUSD")
    alone = cleaned(source, "realtime", LINKED, desk.journal())
    assert compare(desk.verdicts("realtime").filter(instrument="EURUSD"), alone) == Damage()


def test_a_frame_of_several_relatives_keeps_their_order():
    desk = Desk(instruments=LINKS, input={"instrument": "instrument"})
    desk.write(
        TICKS.with_columns(pl.col("time").to_physical()).to_dict(as_series=False), final=True
    )
    assert damage(desk) == {Damage()}


def test_sources_can_be_added_and_taken_away_on_a_restart():
    desk = Desk()
    for part, tables in zip(TICKS.iter_slices(len(TICKS) // 3 + 1), (LINKS, {}, {}), strict=True):
        desk.feed(part)
        desk.restart(instruments=tables)
    desk.step(final=True)
    assert damage(desk, Settings()) == {Damage()}
    assert compare(desk.verdicts("realtime"), cleaned(TICKS, "realtime")).changed > 0


def test_a_source_on_another_partition_is_reported_once_also_if_it_is_named_later():
    def alerts(settings, state, **homes):
        stage, out = DirectoryStage(Job(settings), 0), Outbox(0)
        stage.restore(state)
        records = [Record(0, 0, *as_record(Assignment(*home))[:2]) for home in homes.items()]
        stage.process(Batch({"ticks.instruments": records}, {}, 0.0), out)
        state |= stage.save()
        return [json.loads(value) for _, _, sent in out.outgoing for _, value, _ in sent]

    state = {}
    assert alerts(Settings(), state, EURJPY=1, EURUSD=2) == []
    (alert,) = alerts(LINKED, state)
    assert (alert["instrument"], alert["kind"]) == ("EURJPY", "distant_source")
    assert "EURUSD on 2" in alert["detail"]
    assert alerts(LINKED, state, USDJPY=1) == []


def test_a_home_is_where_the_producer_would_hash_the_head(rig):
    for partitioner in (*PARTITIONERS.values(), "fnv1a"):
        topic = rig.cluster.ensure(f"{rig.prefix}.{partitioner}", 3)
        with Sender(rig.cluster, {"partitioner": partitioner}) as sender:
            sender.send(topic.name, [(b"I%d" % number, b"", None) for number in range(50)])
        homes = {record.key().decode(): record.partition() for record in rig.records(partitioner)}
        assert homes == {f"I{n}": partition_of(f"I{n}", 3, partitioner) for n in range(50)}


def test_replay_and_load_keep_a_family_together_across_a_crash(rig, olsen, tmp_path):
    rig.configure('[instruments.EURJPY]\nsources = ["EURUSD", "USDJPY"]')
    assert len({partition_of(name, 4) for name in TICKS["instrument"]}) > 1
    old, early, late = (tmp_path / f"{number}.parquet" for number in range(3))
    for path, part in zip(
        (old, early, late), (TICKS[:500], TICKS[500:1200], TICKS[1200:]), strict=True
    ):
        part.write_parquet(path)
    state = tmp_path / "old.state"
    olsen("clean", old, "-o", tmp_path / "out.csv", "--state-out", state, "--config", rig.config)
    olsen("checkpoint", "load", state, *rig.flags)
    worker = rig.worker()
    olsen("replay", early, "--frame", "100", *rig.flags)
    rig.drain(flush=False)
    worker.kill()
    rig.worker()
    olsen("replay", late, *rig.flags)
    rig.drain()
    for mode in MODES:
        assert compare(rig.verdicts(mode), cleaned(TICKS, mode, LINKED)[500:]) == Damage()
        assert compare(rig.verdicts(mode), cleaned(TICKS, mode)[500:]).changed > 0
    assert rig.damage(TICKS[500:]) == Damage()
    assert rig.messages("alerts") == []
