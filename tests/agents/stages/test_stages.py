"""The volatility, risk and bar stages: what they say, and that a crash changes none of it."""

import msgspec
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

import pipeline
from harness.processes import random_walks
from pipeline.agents.stage import Job
from pipeline.agents.stages.bars import BarStage
from pipeline.agents.stages.risk import PortfolioRepartition, RiskStage
from pipeline.agents.stages.volatility import VolatilityStage
from pipeline.bars.judging import REASONS
from pipeline.settings import Settings
from pipeline.ticks.times import as_times
from pipeline.wire.results import gathered as frames
from pipeline.wire.results import rows
from tests.agents.stages.bench import Bench, as_table, verdicts
from tests.wire.test_schemas import SCHEMAS, check

COVARIANCE = 0.007**2 * np.array([[1, 0.9, -0.3], [0.9, 2.25, 0], [-0.3, 0, 1]])
POSITIONS = {"0": 2e6, "1": -1e6, "2": 5e5}
TICKS = random_walks(1, 8, 150, COVARIANCE)
SETTINGS = {
    "volatility": {"publish": ["*"]},
    "portfolios": {"book": {"positions": POSITIONS, "wait_seconds": 30}},
    "bars": {"publish": ["[01]"], "length": "15m", "window_returns": 300},
}


def records(ticks):
    return [
        verdicts(name, as_times(own["time"]), own["price"], seq=own["seq"].to_list())
        for (name,), own in ticks.group_by("instrument", maintain_order=True)
    ]


def gathered(outgoing, **settings):
    bench = Bench(PortfolioRepartition, "realtime", **SETTINGS | settings)
    bench.step(outgoing)
    return bench.sent


def run_with_crashes(bench, seed, through=list):
    """Each instrument at a pace of its own, as on different partitions."""
    random, queues = np.random.default_rng(seed), TICKS.partition_by("instrument")
    while any(map(len, queues)):
        place, count = random.integers(3), random.choice([1, 20, 200])
        bench.step(through(records(queues[place][:count])))
        queues[place] = queues[place][count:]
        if random.random() < 0.3:
            bench.snapshot()
        if random.random() < 0.3:
            bench.crash()


def assert_same(bench, expected):
    found = as_table(bench.messages(), expected.schema)
    assert_frame_equal(*(t.sort("instrument", "time") for t in (found, expected)), check_exact=True)


def test_every_stage_is_off_by_default():
    stages = (VolatilityStage, PortfolioRepartition, RiskStage, BarStage)
    assert [stage.topology(Job(Settings()), None) for stage in stages] == [None] * 4


@pytest.mark.parametrize("seed", range(3))
def test_volatility_is_the_frames_across_any_batches_and_crashes(seed):
    bench = Bench(VolatilityStage, "realtime", **SETTINGS)
    run_with_crashes(bench, seed)
    assert_same(bench, pipeline.volatility(TICKS))
    check("volatility", bench.messages()[::10])


@pytest.mark.parametrize("seed", range(3))
def test_risk_is_the_frames_across_any_batches_and_crashes(seed):
    bench = Bench(RiskStage, "portfolios", **SETTINGS)
    run_with_crashes(bench, seed, gathered)
    bench.idle(31)
    assert_same(bench, pipeline.value_at_risk(TICKS, config=SETTINGS))
    check("risk", bench.messages()[::10])
    check("gathered", (msgspec.msgpack.decode(v) for _, v, _ in gathered(records(TICKS[:9]))))


@pytest.mark.slow
@pytest.mark.parametrize(("seed", "method"), [(0, "garch"), (1, "realised")])
def test_bars_are_the_frames_across_any_batches_and_crashes(seed, method):
    settings = {"bars": SETTINGS["bars"] | {"method": method}}
    bench = Bench(BarStage, "historical", **settings)
    run_with_crashes(bench, seed)
    bench.idle(900 + 120 + 2)
    expected = pipeline.clean_bars(
        TICKS.filter(pl.col("instrument") < "2"), past_only=True, config=settings
    )
    assert (expected["reason"] == "ok").mean() > 0.7
    assert_same(bench, expected)
    check("bar", bench.messages()[::3])


def test_a_bar_is_closed_by_silence_but_not_by_an_outage():
    bench = Bench(BarStage, "historical", bars={"publish": ["*"], "length": "10s"})
    bench.step([verdicts("X", [1], [5])])
    bench.crash()
    bench.step(seconds=10_000)
    bench.step([verdicts("X", [2], [6])])
    bench.idle(129)
    assert not bench.sent
    bench.idle(2)
    bench.crash()
    bench.idle(200)
    bench.step([verdicts("X", [3, 10**11], [7, 8])])
    found = [(bar["time"][17:], bar["close"], bar["ticks"]) for bar in bench.messages()]
    assert found == [("00Z", 6, 2), ("10Z", 7, 1)]


def test_a_tick_that_comes_after_the_wait_counts_and_is_marked_late():
    bench, hour = Bench(RiskStage, "portfolios", **SETTINGS), 3600 * 10**9
    at = (984_960_000 * 10**9 + hour * np.arange(4)).tolist()
    bench.step(gathered([verdicts("0", at[::2], [1, 1.1]), verdicts("1", [at[0] + 1], [1])]))
    bench.idle(31)
    bench.step(gathered([verdicts("1", [at[1]], [2]), verdicts("2", at[::3], [1, 1])]))
    bench.idle(31)
    found = [
        (m["instrument"], m["late"], m["silent"], m["value_at_risk"] is None)
        for m in bench.messages()
    ]
    assert found == [
        ("0", False, "1", True),
        ("1", False, "2", True),
        ("0", False, "2", True),
        ("2", True, "2", True),
        ("1", True, "2", True),
        ("2", False, "1", False),
    ]


def test_new_positions_keep_the_history_of_the_instruments_that_stay():
    def book(**positions):
        return {"portfolios": {"book": {"positions": positions, "wait_seconds": 0}}}

    before, after = book(**{"0": 5, "1": 1, "2": 1}), book(**{"1": 7, "2": -3, "new": 0})
    first = Bench(RiskStage, "portfolios", **before)
    first.step(gathered(records(TICKS[:3000]), **before))
    second = Bench(RiskStage, "portfolios", first.snapshot(), **after)
    second.step(gathered(records(TICKS[3000:3010]), **after))
    expected = pipeline.value_at_risk(TICKS[:3010], {"0": 0, "1": 7, "2": -3})["value_at_risk"][-1]
    assert second.messages()[-1]["value_at_risk"] == pytest.approx(expected, rel=0.01)


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("consolidated", rows.Consolidated),
        ("volatility", rows.Volatility),
        ("risk", rows.Risk),
        ("bar", rows.Bar),
        ("gathered", frames.Gathered),
    ],
)
def test_a_schema_has_its_codecs_fields(name, kind):
    own = msgspec.json.schema(kind)["$defs"][kind.__name__]
    assert list(SCHEMAS[name]["properties"]) == list(own["properties"])
    assert SCHEMAS[name]["required"] == own["required"]


def test_the_bars_schema_lists_every_reason():
    assert SCHEMAS["bar"]["properties"]["reason"]["examples"] == [*REASONS, "cancelled"]
