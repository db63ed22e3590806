import json

import msgpack
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from pipeline.errors import InputError
from pipeline.olsen.checkpoint import describe
from pipeline.olsen.statefile import StateFile, read_state, write_state
from pipeline.ticks.records import PRICE
from tests.olsen.feeds import corrected, feed, new_bank, prices_of, rejected, run, walk


@pytest.fixture(scope="module")
def trained():
    bank = new_bank()
    bank.process(feed(walk())[:600])
    return bank


def test_a_weak_checkpoint_knows_the_level_and_the_noise_at_once(trained):
    weak, bank, ticks = trained.save(0, weak=True), new_bank(), feed(walk())[600:]
    assert len(weak) < len(trained.save(0))
    bank.load("X", weak)
    ticks["values"][[0, 3], PRICE] += 0.17
    for verdicts in run(ticks, bank=bank):
        assert rejected(verdicts) == [0, 3]
        assert verdicts["seq"][0] == 600
        assert not verdicts["warming_up"].any()


def test_a_similar_instrument_lends_its_statistics_but_not_its_level(trained):
    prices = walk(level=70, seed=5)
    prices[6] += 0.17
    assert rejected(run(feed(prices))[0]) == []
    bank = new_bank()
    bank.seed("X", trained.save(0))
    assert rejected(run(feed(prices), bank=bank)[0]) == [6]


def test_a_seeded_filter_survives_a_bad_first_tick(trained):
    prices, bank = walk(), new_bank()
    prices[0] *= 100
    bank.seed("X", trained.save(0))
    historical = run(feed(prices), bank=bank)[1]
    assert (rejected(historical), corrected(historical)) == ([0], [])


def test_new_settings_apply_and_what_was_learned_is_kept(trained):
    ticks = feed(walk())[600:]
    ticks["values"][0, PRICE] += 0.12
    for preset, expected in (("standard", [0]), ("tolerant", [])):
        bank = new_bank(preset=preset, calendar="continuous")
        bank.load("X", trained.save(0))
        realtime, _ = bank.process(ticks)
        assert rejected(realtime) == expected
        assert not realtime["warming_up"].any()


def test_another_kind_starts_afresh_and_loses_no_waiting_tick(trained):
    bank = new_bank(kind="points")
    bank.load("X", trained.save(0))
    realtime, historical = run(feed(walk())[600:], bank=bank)
    assert historical["seq"].tolist() == list(range(600 - trained.progress(0).pending, 900))
    assert rejected(historical) == []
    assert realtime["warming_up"][0]


def test_a_checkpoint_reads_as_text(trained):
    state, last = json.loads(describe(trained.save(0))), feed(walk())[599:600]
    assert (state["kind"], state["seq"], list(state["windows"])) == ("strong", 600, ["price"])
    assert state["pending"][-1]["values"][PRICE] == prices_of(last)[0]
    assert np.datetime64(state["stamps"]["latest"][:-1]).astype(np.int64) == last["time"][0]
    assert json.loads(describe(trained.save(0, weak=True)))["kind"] == "weak"


@given(st.data())
def test_a_damaged_checkpoint_is_refused(trained, data):
    saved = bytearray(trained.save(0))
    at = data.draw(st.integers(0, len(saved) - 1))
    if data.draw(st.booleans()):
        del saved[at:]
    else:
        saved[at] ^= data.draw(st.integers(1, 255))
    with pytest.raises(InputError, match="checkpoint"):
        new_bank().load("X", bytes(saved))


def test_a_checkpoint_from_a_later_release_asks_for_an_upgrade():
    with pytest.raises(InputError, match="upgrade"):
        new_bank().load("X", msgpack.packb(["olsen-checkpoint", 99]))


def test_a_state_file_keeps_any_name_and_leaves_nothing_else_behind(tmp_path, trained):
    state = StateFile({"../a\n=b": trained.save(0)}, b"rows")
    write_state(tmp_path / "state", state)
    assert read_state(tmp_path / "state") == state
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


@pytest.mark.parametrize("content", [b"", b"time,price\n", msgpack.packb({"format": "other"})])
def test_another_file_is_no_state_file(tmp_path, content):
    (tmp_path / "state").write_bytes(content)
    with pytest.raises(InputError, match="not a state file"):
        read_state(tmp_path / "state")
