"""A basket's agent says what `olsen arbitrage` says, once, whatever happens to the worker."""

import msgspec
import polars as pl
import pytest

from harness.rig import cleaned
from harness.triangles import simulate_triangle
from pipeline.agents.stage import Job
from pipeline.agents.stages.arbitrage import ArbitrageStage
from pipeline.analytics.arbitrage import find_arbitrage
from pipeline.errors import InputError
from pipeline.settings import parse_settings
from pipeline.wire.results import arbitrage as wire
from tests.agents.stages.bench import Bench, verdicts
from tests.wire.test_schemas import SCHEMAS, check

PAIRS = ["EURUSD", "USDJPY", "EURJPY"]


def spoiled():
    """Errors too small for the Olsen filter to reject."""
    ticks = simulate_triangle(7, 1500).drop("true").unique("time", keep="first").sort("time")
    error = pl.when(pl.int_range(pl.len()) % 700 == 699).then(1.0005).otherwise(1.0)
    times = pl.col("time").dt.cast_time_unit("ns")
    return ticks.with_columns(times, pl.col("bid", "ask") * error)


def of_kind(messages, kind):
    return [message for message in messages if message.get("kind") == kind]


def test_on_kafka_it_equals_the_file_across_a_kill(rig):
    rig.configure(f"[baskets.yen]\npairs = {PAIRS}\nwait_seconds = 3600")
    ticks = spoiled()
    verdicts = cleaned(ticks, "realtime")
    accepted = verdicts.filter("accepted")
    expected = find_arbitrage(verdicts, rig.settings.baskets["yen"], rig.settings, each_second=True)
    # A tick waits until both other pairs have sent a later one.
    until = accepted.group_by("instrument").agg(pl.col("time").max())["time"].min()
    judged = expected.ticks.filter("accepted", pl.col("time") <= until)

    def count():
        return len(of_kind(rig.messages("fair"), "tick"))

    rig.send(ticks.head(1200))
    worker = rig.worker().wait_until_ready()
    rig.wait_for(count)
    rig.send(ticks.slice(1200, 600), frame=50)
    worker.kill()
    rig.send(ticks.slice(1800), encoding="msgpack")
    rig.worker()
    rig.wait_for(lambda: count() >= judged.height)

    fair, events = rig.messages("fair"), rig.messages("arbitrage")
    names = "instrument", "seq", "fair", "measure", "mispriced"
    assert pl.DataFrame(of_kind(fair, "tick")).select(names).equals(judged.select(names))
    seconds = pl.DataFrame([message["rates"] for message in of_kind(fair, "second")])
    assert seconds.height > 1490
    assert seconds.equals(expected.seconds.select(PAIRS).head(seconds.height))
    names = "instrument", "seq", "size_bp", "profit_bp", "tradable"
    assert pl.DataFrame(events).select(names).equals(judged.filter("mispriced").select(names))
    check("fair", fair)
    check("arbitrage", events)


def test_a_silent_pair_holds_the_others_only_for_a_while_and_a_crash_repeats_nothing():
    def run(crashes):
        bench = Bench(ArbitrageStage, "baskets", baskets={"yen": {"pairs": PAIRS}})
        for number, part in enumerate(spoiled().head(900).iter_slices(100)):
            for (pair,), own in part.partition_by("instrument", as_dict=True).items():
                no_quotes = dict.fromkeys(("bid", "ask"), [None] * own.height)
                _, value, _ = verdicts(pair, own["time"].cast(pl.Int64), own["bid"], **no_quotes)
                bench.step([(b"yen", value, None)])
            bench.idle(4)
            assert len(of_kind(bench.messages(), "tick")) == 100 * (number + 1)
            if crashes and number % 3 == 0:
                bench.snapshot()
            if crashes:
                bench.crash()
        return bench.messages()

    assert run(crashes=True) == run(crashes=False)


def test_a_basket_without_a_triangle_stops_the_worker_at_its_start():
    job = Job(parse_settings({"baskets": {"half": {"pairs": PAIRS[:2]}}}))
    with pytest.raises(InputError, match=r"\[baskets.half\].*close a triangle"):
        ArbitrageStage.topology(job, None)


def test_the_schemas_have_the_codecs_fields():
    schemas = [SCHEMAS["arbitrage"], *SCHEMAS["fair"]["oneOf"]]
    for schema, kind in zip(
        schemas, (wire.Mispricing, wire.FairTick, wire.FairSecond), strict=True
    ):
        assert schema["required"] == msgspec.json.schema(kind)["$defs"][kind.__name__]["required"]
