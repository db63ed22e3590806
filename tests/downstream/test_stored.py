"""What release 0.1 stored still opens, and carries on as if there had been no break.

`stored-0.1.msgpack` is `stored_now()` of that release. Never write it again: add a file.
"""

from pathlib import Path

import msgpack
import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal

from pipeline import InputError
from pipeline.agents.bars import Bars
from pipeline.agents.risk import Portfolios, Valuing
from pipeline.agents.volatility import Measuring
from pipeline.operators import EMA, GARCH
from pipeline.ticks.stored import pack, unpack
from tests.downstream.bench import Bench, verdicts

SETTINGS = {
    "volatility": {"publish": ["A"]},
    "portfolios": {"book": {"positions": {"A": 1, "B": 2}, "wait_seconds": 60}},
    "bars": {"publish": ["A"], "length": "1h", "least_returns": 30},
}
STAGES = {Measuring: "realtime", Valuing: "portfolios", Bars: "historical"}
OPERATOR = EMA("2h", 2) + GARCH(0.1, 0.1, 0.8, "1h")

STEPS = np.arange(200)
TIMES = 1_709_510_400 * 10**9 + STEPS * 1500 * 10**9
PRICES = 100 + np.sin(STEPS**2).cumsum() / 10
FIRST, SECOND = slice(150), slice(150, None)


def feed(bench, rows):
    outgoing = [verdicts("A", TIMES[rows], PRICES[rows])]
    outgoing.append(verdicts("B", TIMES[rows] - 10**13, PRICES[::-1][rows]))
    if bench.kind is Valuing:
        gather = Bench(Portfolios, "realtime", **SETTINGS)
        gather.step(outgoing)
        outgoing = gather.sent
    bench.sent = []
    bench.step(outgoing)
    return bench


def stored_now():
    stream = OPERATOR.stream()
    stream.update(PRICES[FIRST], TIMES[FIRST].view("M8[ns]"))
    benches = (feed(Bench(kind, source, **SETTINGS), FIRST) for kind, source in STAGES.items())
    return {bench.kind.name: bench.snapshot() for bench in benches} | {
        "operator": stream.checkpoint()
    }


@pytest.fixture(
    params=sorted(Path(__file__).parent.glob("stored-*.msgpack")), ids=lambda path: path.stem
)
def stored(request):
    return msgpack.unpackb(request.param.read_bytes())


@pytest.mark.parametrize("kind", STAGES)
def test_a_stage_carries_on_from_its_table(stored, kind):
    unbroken = feed(feed(Bench(kind, STAGES[kind], **SETTINGS), FIRST), SECOND).messages()
    restored = feed(Bench(kind, STAGES[kind], stored[kind.name], **SETTINGS), SECOND).messages()
    assert restored[0]["volatility"] > 0
    assert_frame_equal(pl.DataFrame(restored), pl.DataFrame(unbroken))


def test_an_operator_carries_on_from_its_checkpoint(stored):
    times = TIMES.view("M8[ns]")
    found = OPERATOR.stream(stored["operator"]).update(PRICES[SECOND], times[SECOND])
    assert found == pytest.approx(OPERATOR(PRICES, times)[SECOND], rel=1e-12)


def test_state_from_a_later_release_is_refused():
    with pytest.raises(InputError, match="has format 2; upgrade"):
        unpack("olsen-operator", pack("olsen-operator", [], version=2))
