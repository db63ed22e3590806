"""Cancels and corrections reach back to their trades, in files and on Kafka alike."""

import json

import msgspec
import numpy as np
import polars as pl
import pytest

import pipeline
from harness.rig import Damage, cleaned, compare
from pipeline.agents.stages.cleaning import trade_log
from pipeline.cleaning.cleaner import Cleaner
from pipeline.settings import Settings
from pipeline.settings.input import InputSettings
from pipeline.topics.tables import Amendments
from pipeline.wire.messages import Amendment
from tests.agents.desk import Desk

START, SECOND, HOUR = 1_709_564_400 * 10**9, 10**9, 3600 * 10**9  # Monday, 15:00 UTC


def trades(count=600, start=START, first_id=1, **more):
    """Trades of X, five seconds apart, whose ids count upwards."""
    return [
        {"time": start + 5 * SECOND * row, "instrument": "X", "price": 50 + row * 7 % 5 / 100}
        | {"size": 100, "trade_id": first_id + row, "cancelled": None}
        | more
        for row in range(count)
    ]


def notify(rows, at, of, flag="cancel", **changes):
    """Insert a notice before the row `at`, which repeats the row `of`."""
    rows.insert(at, rows[of] | {"time": rows[at - 1]["time"] + 1, "cancelled": flag} | changes)
    return rows


def frame(rows):
    ticks = pl.DataFrame(rows, infer_schema_length=None)
    return ticks.with_columns(pl.col("time").cast(pl.Datetime("ns", "UTC")))


def clean(rows, **options):
    return pipeline.clean(frame(rows), **options)


def rejected(verdicts):
    return dict(verdicts.with_row_index().filter(~pl.col("accepted"))["index", "reason"].rows())


def cancelled(*rows):
    return dict.fromkeys(rows, "cancelled")


@pytest.mark.parametrize("flag", [True, 1, "1", "Y", "yes", "TRUE", "Cancel", "BUST", "ALGO,CANC"])
def test_a_usual_flag_cancels_its_trade_in_hindsight_only(flag):
    rows = notify(trades(), 500, 40, flag)
    verdicts = clean(rows)
    assert rejected(verdicts) == cancelled(40, 500)
    assert verdicts["decided_at"][40] == verdicts["time"][500]
    assert verdicts["credibility"][40] == 0
    assert rejected(clean(rows, mode="realtime")) == cancelled(500)


@pytest.mark.parametrize("flag", [False, 0, "N", "no", "", "not cancelled"])
def test_a_flag_that_says_no_rejects_nothing(flag):
    assert rejected(clean(trades(cancelled=flag))) == {}


@pytest.mark.parametrize(
    "changes",
    [
        {"price": None, "size": None},
        {"price": 0.0, "size": 0},
        {"size": -100},
        {"time": START + 200 * SECOND},
        {"time": None},
        {"time": START + 15 * HOUR},
    ],
)
def test_a_notice_may_lack_its_values_or_bear_its_trades_time(changes):
    assert rejected(clean(notify(trades(), 600, 40, **changes))) == cancelled(40, 600)


def test_a_notice_teaches_the_filter_nothing():
    with_it = clean(notify(trades(), 300, 40, "amend", price=51.0), mode="realtime")
    without = clean(trades(), mode="realtime")
    assert with_it.filter(pl.col("seq") != 300)["credibility"].equals(without["credibility"])


@pytest.mark.parametrize(
    "changes",
    [
        {"price": 50.5},
        {"size": 300},
        {"origin": "B"},
        {"instrument": "Y"},
        {"trade_id": 9999},
        {"time": START + 25 * HOUR},
    ],
)
def test_a_flagged_row_that_is_another_trade_cancels_only_itself(changes):
    assert rejected(clean(notify(trades(origin="A"), 600, 40, **changes))) == cancelled(600)


@pytest.mark.parametrize(("hours", "row"), [(2, 300), (9, 5), (23, 0)])
def test_ids_that_restart_do_not_name_the_trades_before(hours, row):
    rows = trades() + trades(start=START + hours * HOUR)
    rows[600 + row]["cancelled"] = "true"  # its id, price and size are those of the day before
    rows[1000] |= {"cancelled": "corrected"}
    verdicts = clean(notify(rows, 1100, 1050))
    assert rejected(verdicts) == cancelled(600 + row, 1050, 1100)
    assert set(verdicts["correction"][:600]) == {"none"}


def test_ids_that_clash_name_no_trade():
    rows = [row | {"trade_id": 1 + row["trade_id"] // 50} for row in trades()]
    rows[330] |= {"cancelled": True, "price": rows[329]["price"]}
    assert rejected(clean(rows)) == cancelled(330)


def test_ids_of_any_form_match_exactly():
    ids = np.random.default_rng(1).bytes(16 * 600).hex()
    rows = [row | {"trade_id": ids[32 * at : 32 * at + 32]} for at, row in enumerate(trades())]
    assert rejected(clean(notify(rows, 500, 40))) == cancelled(40, 500)


def test_taqs_cancels_reach_back_and_its_correction_record_does_not():
    rows = trades(cancelled="00")
    rows[10]["cancelled"], rows[20]["cancelled"] = "01", "08"
    notify(rows, 300, 10, "12")
    notify(rows, 310, 20, "10")
    notify(rows, 320, 30, "11")
    for name, config in (("TR_CORR", {}), ("cancelled", {"rules": {"preset": "taq"}})):
        ticks = frame(rows).rename({"cancelled": name}).with_columns(TR_SCOND=pl.lit("@"))
        verdicts = pipeline.clean(ticks, config=config)
        assert rejected(verdicts) == cancelled(20, 30, 300, 310, 320)
    plain = frame(notify(trades(cancelled=0), 300, 10, 1)).rename({"cancelled": "CORR"})
    assert rejected(pipeline.clean(plain)) == {}


def test_the_users_codes_take_the_place_of_the_usual_ones():
    rows = notify(notify(trades(cancelled="ok"), 300, 40, "X"), 400, 50, "yes", price=50.05)
    assert rejected(clean(rows, config={"rules": {"exclude_flags": ["X"]}})) == cancelled(40, 300)
    kept = {"rules": {"keep_flags": ["ok", "yes"], "duplicates": False}}
    assert rejected(clean(rows, config=kept)) == cancelled(40, 300)
    assert rejected(clean(rows, config={"rules": {"exclude_flags": []}})) == {}


@pytest.mark.parametrize("flag", ["correct", "Corrected", "AMND", "replace"])
def test_a_correction_puts_its_price_and_size_at_the_trades_own_time(flag):
    rows = trades()
    rows[40]["price"] = 57.3
    verdicts = clean(notify(rows, 500, 40, flag, price=50.03, size=250))
    assert rejected(verdicts) == cancelled(500)
    trade = verdicts["price", "raw_price", "size", "correction"].row(40)
    assert trade == (50.03, 57.3, 250, "replaced")
    assert verdicts.filter("accepted")["size"].sum() == 599 * 100 + 250


@pytest.mark.parametrize("price", [500.3, -50.0, 55.0])
def test_a_corrected_price_far_from_the_market_is_not_believed(price):
    verdicts = clean(notify(trades(), 500, 40, "amend", price=price))
    assert rejected(verdicts) == {40: "change", 500: "cancelled"}
    assert verdicts["price"][40] == verdicts["raw_price"][40]


def test_later_notices_build_on_earlier_ones():
    rows = trades()
    notify(rows, 300, 40, "amend", price=50.1, size=None)
    notify(rows, 310, 40, "amend", price=None, size=7)
    notify(rows, 320, 50, "CANC")
    notify(rows, 330, 50, "AMND", price=50.2)
    notify(rows, 340, 60, "amend", price=50.3)
    notify(rows, 350, 60, "cancel")
    verdicts = clean(rows)
    assert rejected(verdicts) == cancelled(60, 300, 310, 320, 330, 340, 350)
    assert verdicts["price", "size"][[40, 50, 60]].rows() == [(50.1, 7), (50.2, 100), (50, 100)]


def test_a_correction_does_not_undo_a_rule():
    rows = trades(conditions="@")
    rows[40]["conditions"] = "W"
    notify(rows, 200, 40, "amend", price=50.1, conditions="@")
    notify(rows, 210, 50, "amend", size=1)
    verdicts = clean(rows, config={"rules": {"exclude_conditions": ["W"], "least_size": 2}})
    assert rejected(verdicts) == {40: "condition", 50: "small_size"} | cancelled(200, 210)


def test_a_correction_of_an_unknown_trade_stands_unless_that_trade_came_before_the_input():
    rows = trades(first_id=1000)
    rows[100]["cancelled"] = "corrected"
    rows[110] |= {"cancelled": "corrected", "price": 5000.0}
    notify(rows, 300, 0, "corrected", trade_id=7)
    assert rejected(clean(rows)) == {110: "change", 300: "cancelled"}
    without_ids = frame(rows[:105]).drop("trade_id")
    assert rejected(pipeline.clean(without_ids, mode="realtime")) == {}


@pytest.fixture(scope="module")
def busy():
    """Two instruments with the same ids. Every tenth row is a notice, of a trade far back."""
    random, streams = np.random.default_rng(5), []
    for name in "XY":
        rows = trades(1500, instrument=name)
        for at in range(1400, 100, -10):
            changes = [
                {"flag": "cancel"},
                {"flag": "cancel", "price": None, "size": None},
                {"flag": "amend", "price": 50.07, "size": at},
                {"flag": "amend", "price": 70.0},
                {"flag": "amend", "trade_id": 10_000 + at},
            ][random.integers(5)]
            notify(rows, at, random.integers(at), **changes)
        streams += rows
    return frame(streams).sort("time", maintain_order=True)


def test_batch_sizes_and_the_disk_change_nothing(busy, monkeypatch):
    whole = cleaned(busy, "historical")
    assert (whole["correction"] == "replaced").sum() > 50
    monkeypatch.setattr("pipeline.cleaning.run_notices.ROWS_IN_MEMORY", 100)
    for size in (7, 1000):
        batches = Cleaner(Settings()).run(busy.iter_slices(size), busy.schema)
        assert pl.concat(batches).equals(whole)


def test_verdicts_of_a_file_without_notices_do_not_wait_for_its_end(monkeypatch):
    monkeypatch.delattr("pipeline.cleaning.run_notices.RunNotices.applied_to")
    assert rejected(clean(trades(cancelled=False))) == {}


def test_a_notice_reaches_into_another_file_and_explain_tells_of_it(olsen, tmp_path):
    rows = notify(notify(trades(2000), 2000, 40), 2001, 50, "amend", price=50.1, size=7)
    paths = [tmp_path / "trades.csv", tmp_path / "notices.csv"]
    frame(rows[:2000]).drop("cancelled").write_csv(paths[0])
    frame(rows[2000:]).write_csv(paths[1])
    olsen("clean", *paths, "-o", out := tmp_path / "out.parquet")
    assert rejected(pl.read_parquet(out)) == cancelled(40, 2000, 2001)
    for inputs in (paths, [out]):
        told = olsen("explain", *inputs, "--seq", 40)
        assert "Historical: rejected as cancelled" in told and "The file" not in told
        told = olsen("explain", *inputs, "--seq", 50)
        assert "Historical: accepted, with the price 50.1 and the size 7" in told


def test_a_file_of_notices_that_repeat_their_trades_is_no_copy_and_no_other_origin(tmp_path):
    ticks = frame(trades())
    ticks.write_csv(tmp_path / "tape.csv")
    ticks[::20].with_columns(cancelled=True).write_csv(tmp_path / "busts.csv")
    verdicts = pipeline.clean([tmp_path / "busts.csv", tmp_path / "tape.csv"])
    assert verdicts.filter("accepted")["time"].equals(ticks.filter(pl.row_index() % 20 > 0)["time"])


def test_in_a_chain_of_runs_a_notice_reaches_the_rows_that_have_not_been_written(olsen, tmp_path):
    rows = trades()
    rows[290]["price"] = 50.9  # a doubtful tick, behind which the others wait
    notify(rows, 298, 295)
    notify(rows, 310, 296, "amend", price=50.1)
    notify(rows, 320, 5, "amend", price=50.1)
    state, outputs = tmp_path / "state", [tmp_path / "1.parquet", tmp_path / "2.parquet"]
    frame(rows[:300]).write_parquet(first := tmp_path / "first.parquet")
    frame(rows[300:]).write_parquet(second := tmp_path / "second.parquet")
    olsen("clean", first, "-o", outputs[0], "--state-out", state)
    olsen("clean", second, "-o", outputs[1], "--state-in", state)
    assert "2 rows flagged as a cancel or a correction, of which 1 named" in olsen.errors
    assert 5 < pl.read_parquet(outputs[0]).height < 295
    verdicts = pl.read_parquet(outputs)
    assert rejected(verdicts) == {290: "change"} | cancelled(295, 298, 310, 320)
    assert verdicts["price"][[5, 296]].to_list() == [50.0, 50.1]


def amended(desk, mode, *more):
    amendments = [*msgspec.convert(desk.messages("amendments"), list[Amendment]), *more]
    return Amendments(amendments, InputSettings()).applied_to(desk.verdicts(mode))


def test_a_worker_amends_as_a_file_run_revises_across_crashes_and_restarts(busy, monkeypatch):
    monkeypatch.setattr(trade_log, "_BLOCK", 64)
    desk = Desk()
    for number, part in enumerate(busy.iter_slices(211)):
        desk.feed(part, frame=50 if number % 2 else None)
        if number % 3 == 0:
            desk.snapshot()
        if number == 7:
            desk.control("*", "settings", settings={"alerts": {"run_ticks": 99}})
        desk.crash()
    desk.control("*", "flush")
    for mode in ("realtime", "historical"):
        assert compare(amended(desk, mode), cleaned(busy, mode)) == Damage()
    assert len(set(map(json.dumps, desk.messages("amendments")))) == len(desk.sent["amendments"])


def test_on_kafka_only_the_notice_needs_a_flag_and_it_needs_no_price():
    desk = Desk()
    desk.feed(frame(trades()).drop("cancelled"))
    notice = {"time": "2024-03-04T17:00:00Z", "trade_id": "41", "cancelled": True}
    desk.write(notice, notice)
    (amendment,) = desk.messages("amendments")
    assert (amendment["seq"], amendment["accepted"]) == (40, False)
    assert amendment["reason"] == "cancelled" and amendment["amended_at"].startswith(
        "2024-03-04T17"
    )
    assert [at for topic, at, _ in desk.out.outgoing if topic == "ticks.amendments"] == [0]
    assert rejected(desk.verdicts("realtime")) == cancelled(600, 601)


def test_a_workers_memory_is_bounded_and_a_snapshot_writes_only_what_is_new(monkeypatch):
    monkeypatch.setattr(trade_log, "_BLOCK", 64)
    desk = Desk(rules={"remembered_trades": 200})
    rows = notify(notify(trades(1000), 1000, 800), 1001, 800 - 5)
    for part in frame(rows).iter_slices(50):
        desk.feed(part)
        saved = desk.stage.save()
        assert 1 <= sum(key.startswith(trade_log.KEY) for key in saved) <= 2
        desk.state |= saved
        desk.snapshot()
        desk.crash()
    assert [each["seq"] for each in desk.messages("amendments")] == [800]
    assert sum(key.startswith(trade_log.KEY) for key in desk.state) <= 200 // 64 + 2


def test_of_an_operator_and_the_tape_the_later_counts():
    desk = Desk()
    desk.feed(frame(notify(trades(), 500, 40)), final=True)
    overruled = amended(desk, "historical", Amendment("X", 40, True, "", None))
    assert rejected(overruled) == cancelled(500) and overruled["amended"].sum() == 1


def test_the_export_of_a_real_pipeline_agrees_with_a_file_run(rig, busy, olsen, tmp_path):
    export = ["export", f"{rig.prefix}.historical", "--broker", rig.address, "-o", tmp_path / "x"]
    worker = rig.worker().wait_until_ready()
    rig.send(busy[:1500])
    rig.drain(flush=False)
    olsen(*export)
    worker.kill()
    rig.worker().wait_until_ready()
    rig.send(busy[1500:], encoding="msgpack", frame=100)
    rig.drain()
    olsen(*export)
    expected = cleaned(busy, "historical", journal=rig.journal())
    exported = pl.read_parquet(tmp_path / "x/**/*.parquet").sort("instrument", "seq")
    assert compare(exported, expected) == Damage()
    values = [record.value() for record in rig.records("amendments")]
    assert len(set(values)) == len(values) > 200
    last = json.loads(values[-1])
    which = ["--instrument", last["instrument"], "--seq", last["seq"]]
    told = olsen("explain", "--broker", rig.address, "--prefix", rig.prefix, *which)
    assert told.startswith("Reproduced") and "Without that notice" in told
