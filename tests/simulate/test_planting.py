import numpy as np
import pytest

from harness.tapes import random_tape
from pipeline.errors import InputError
from pipeline.simulate.planting import FAULTS, GOOD, MOVES, best_rolling_median, plant
from pipeline.ticks.records import ASK, BID, PRICE, make_ticks


def quotes(count=9000):
    bids = np.round(64 + 0.01 * np.round(np.cumsum(np.random.default_rng(0).normal(size=count))), 2)
    values = {"bid": bids, "ask": np.round(bids + 0.02, 2)}
    return make_ticks(np.arange(count) * 10**9, values, origin=np.arange(count) % 3)


@pytest.mark.parametrize("kind", FAULTS)
def test_a_fault_is_labelled_only_where_it_is_plainly_wrong(kind):
    trial = plant(quotes(), kinds=[kind])
    rows = trial.rows[kind]
    assert (trial.errors[rows] >= 9.9 * trial.noise[rows]).all()
    assert (trial.errors[trial.rows[GOOD]] == 0).all()


@pytest.mark.parametrize("kind", MOVES)
def test_a_true_move_changes_the_truth_too(kind):
    ticks = quotes()
    trial = plant(ticks, kinds=[kind])
    assert (trial.errors == 0).all()
    assert (
        trial.ticks["values"][trial.rows[kind], BID] != ticks["values"][trial.rows[kind], BID]
    ).any()


def test_the_score_counts_misses_and_harm():
    trial = plant(quotes(), kinds=["spike", "jump"])
    everything = np.ones(len(trial.ticks), bool)
    assert trial.score(everything)["loss"] == 100
    assert trial.score(~everything)["loss"] == 100 + 10 * 100
    assert trial.score(trial.errors == 0)["loss"] == 0
    mended = trial.ticks["values"].copy()
    mended[:, trial.lanes] = trial.truth
    assert trial.score(everything, mended)["loss"] == 0


def test_a_centred_median_finds_spikes():
    trial = plant(quotes(), kinds=["spike"])
    rule, score = best_rolling_median([trial], "historical")
    assert score["loss"] == 0
    assert not rule.accepts(trial, "historical")[trial.rows["spike"]].any()


def test_trades_among_quotes_keep_their_absent_values():
    ticks = quotes()
    ticks["values"][::3, PRICE] = ticks["values"][::3, BID]
    ticks["values"][::3, [BID, ASK]] = np.nan
    planted = plant(ticks).ticks
    assert (np.isnan(planted["values"]) == np.isnan(ticks["values"])).all()


@pytest.mark.parametrize("seed", range(20))
def test_any_tape_can_be_planted_in_and_the_seed_decides_the_result(seed):
    tape = random_tape(seed, 4000)
    assert np.nanmin(tape["values"]) > 0
    assert (np.diff(tape["time"]) >= 0).all()
    one, other = (plant(tape, seed, spacing=100) for _ in range(2))
    np.testing.assert_array_equal(one.ticks["values"], other.ticks["values"])
    assert len(one.rows) > 1


def test_an_unknown_kind_is_named():
    with pytest.raises(InputError, match="'spoke'"):
        plant(quotes(), kinds=["spoke"])
