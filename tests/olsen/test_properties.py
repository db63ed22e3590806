"""What holds for any input: the filter is a pure function, and nothing breaks it."""

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from harness.accuracy import to_ticks
from pipeline.olsen.bank import FilterBank
from pipeline.olsen.checkpoint import describe
from pipeline.olsen.state.layout import LONGEST_WAIT
from pipeline.olsen.state.store import MAX_UNPACKED
from pipeline.settings import parse_settings
from pipeline.simulate import STYLES, simulate_market
from pipeline.ticks.controls import Control
from pipeline.ticks.records import ASK, NO_TIME
from tests.olsen.feeds import DAY, SECOND, TUESDAY, assert_same, feed, new_bank, run, walk

COUNT = 4500


def spoiled(seed, style):
    """Every kind of fault, and bad stamps too. Whole seconds fall on the calendar's edges."""
    ticks = to_ticks(simulate_market(seed, COUNT, style=style))
    ticks["time"] = TUESDAY + (ticks["time"] - ticks["time"][0]) // SECOND * 60 * SECOND
    ticks["time"][[700, 1900, 2500]] += np.array([DAY, -DAY, 400 * DAY])
    ticks["time"][3000] = NO_TIME
    return ticks


FEEDS = [spoiled(seed, style) for seed, style in enumerate(STYLES.values())]
feeds = st.sampled_from(range(len(FEEDS))).map(FEEDS.__getitem__)
cuts = st.lists(st.integers(0, COUNT), max_size=40).map(sorted)


@given(feeds, cuts)
def test_batches_and_checkpoints_change_nothing(ticks, cuts):
    bank, results = new_bank(), []
    for turn, batch in enumerate(np.split(ticks, cuts)):
        results.append(bank.process(batch))
        if turn % 2:
            saved, bank = bank.save(0), FilterBank()
            bank.load("X", saved)
    realtime, historical = zip(*results, strict=True)
    expected = run(ticks)
    assert_same(np.concatenate(realtime), expected[0])
    assert_same(np.concatenate([*historical, bank.flush()]), expected[1])


@pytest.mark.slow
def test_a_checkpoint_at_every_tick_changes_nothing():
    ticks, bank, plain = FEEDS[0], new_bank(), new_bank()
    for row in range(COUNT):
        bank.load("X", bank.save(0))
        tick = ticks[row : row + 1]
        for got, expected in zip(bank.process(tick), plain.process(tick), strict=True):
            assert got.tobytes() == expected.tobytes()


@given(feeds, st.integers(0, COUNT))
def test_later_ticks_never_change_a_realtime_verdict(ticks, count):
    assert_same(run(ticks[:count])[0], run(ticks)[0][:count])


@given(feeds, st.integers(1, COUNT - 1))
def test_a_flush_changes_no_later_verdict(ticks, row):
    flushed, expected = run(ticks, {row: Control("flush")}), run(ticks)
    assert_same(flushed[0], expected[0])
    assert_same(flushed[1][row:], expected[1][row:])
    assert_same(flushed[1][:row], run(ticks[:row])[1])


@pytest.mark.parametrize("threads", [1, 2, 3])
def test_instruments_do_not_disturb_each_other(threads):
    bank = FilterBank(threads=threads)
    mixed = np.stack(FEEDS * 4, axis=1)
    mixed["slot"] = [bank.slot(f"I{k}") for k in range(mixed.shape[1])]
    realtime, historical = bank.process(mixed.ravel())
    historical = np.concatenate([historical, bank.flush()])
    for slot, ticks in enumerate(FEEDS * 4):
        for got, expected in zip((realtime, historical), run(ticks), strict=True):
            expected["slot"] = slot
            assert_same(got[got["slot"] == slot], expected)


@pytest.mark.parametrize("sources", [[], ["I0"]])
def test_packing_the_filters_of_quiet_instruments_changes_nothing(sources, monkeypatch):
    rng, count = np.random.default_rng(0), 3 * MAX_UNPACKED
    ticks = feed(walk(30_000), spread=0.02)
    ticks["values"][::97] += 3
    ticks["slot"] = count * rng.random(len(ticks)) ** 3  # a few are busy, and most are quiet

    def results():
        bank = FilterBank(parse_settings({"instruments": {"I1*": {"sources": sources}}}))
        slots = [bank.slot(f"I{k}") for k in range(count)]
        realtime, final = zip(*map(bank.process, np.split(ticks, [5, 900, 9000])), strict=True)
        final = np.concatenate([*final, bank.flush()])
        saved = [bank.save(slot) for slot in slots[::7]]
        return np.concatenate(realtime), np.sort(final, order=["slot", "seq"]), saved, bank

    *packed, saved, bank = results()
    assert len(bank._filters.states) < 0.8 * count
    for module in ("bank", "state.store"):
        monkeypatch.setattr(f"pipeline.olsen.{module}.MAX_UNPACKED", count)
    *plain, expected, bank = results()
    assert len(bank._filters.states) >= count
    assert saved == expected
    for one, other in zip(packed, plain, strict=True):
        assert_same(one, other)


any_time = st.one_of(st.none(), st.integers(-(2**63), 2**63 - 1))
any_value = st.one_of(st.floats(), st.sampled_from([0.0, 5e-324, 1e59, -1e59, 64.0, 6400.0]))
any_junk = st.lists(st.tuples(any_time, any_value, any_value, any_value), max_size=60)


@pytest.mark.slow
@given(any_junk, st.sampled_from([0, 5, 400]), st.sampled_from(["auto", "price", "rate", "points"]))
@example([(None, -np.inf, 0.0, 0.0)], 0, "auto")
@example([(None, np.inf, 64.0, 0.0)], 400, "auto")
def test_no_number_crashes_the_filter_or_poisons_it(junk, at, kind):
    ticks = feed(walk(2500), spread=0.02)
    for tick, (time, *values) in zip(ticks[at:], junk, strict=False):
        tick["values"][:3] = values
        tick["time"] = tick["time"] if time is None else time
    bank = new_bank(kind=kind)
    for verdicts in run(ticks, bank=bank):
        assert verdicts["seq"].tolist() == list(range(len(ticks)))
        assert ((verdicts["credibility"] >= 0) & (verdicts["credibility"] <= 1)).all()
        assert verdicts["accepted"][-500:].all()
        assert not verdicts["correction"][-500:].any()
    learned = describe(bank.save(0)).partition('"pending"')[0].partition('"softening"')[2]
    assert '"nan"' not in learned
    assert 'inf"' not in learned


@pytest.mark.parametrize("fault", ["none", "frozen", "noise", "one_side_silent", "one_stamp"])
def test_the_state_and_the_wait_stay_bounded(fault):
    ticks = feed(walk(20_000), spread=0.02)
    if fault == "frozen":
        ticks["values"][1000::2, :2] = 80, 80.02
    elif fault == "noise":
        ticks["values"][1000:, :2] = np.random.default_rng(0).lognormal(0, 9, (19_000, 2))
    elif fault == "one_side_silent":
        ticks["values"][1000:, ASK] = np.nan
    elif fault == "one_stamp":
        ticks["time"] = TUESDAY
    bank = new_bank()
    for batch in np.split(ticks, 400):
        bank.process(batch)
        assert bank.progress(0).pending < LONGEST_WAIT
        assert len(bank.save(0)) < 50_000


def test_a_historical_verdict_names_the_tick_that_made_it_final():
    ticks, bank = feed(walk()), new_bank()
    final = [bank.process(ticks[row : row + 1])[1] for row in range(len(ticks))]
    assert sum(map(len, final)) > 880
    for time, verdicts in zip(ticks["time"], final, strict=True):
        assert (verdicts["decided_at"] == time).all()


def test_a_slot_without_a_filter_is_refused():
    ticks = feed(walk(3))
    ticks["slot"] = 1
    with pytest.raises(IndexError, match="slot 1"):
        new_bank().process(ticks)
