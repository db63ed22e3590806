"""Going live on a checkpoint that was built up from files."""

import polars as pl
import pytest

from harness.rig import MODES, Damage, cleaned, compare
from pipeline.cleaning.cleaner import Cleaner
from pipeline.session.journal import JournalReplay
from pipeline.settings import Settings
from tests.agents.desk import NOW, Desk, series, wiggle

# Three ticks share each stamp, and the backfill ends after the second of one.
TICKS = series(wiggle(900)).with_columns(pl.col("time").dt.truncate("3s"))
SEEN = 1 + 3 * 200 + 2


def live_after(backfill):
    cleaner = Cleaner(Settings())
    list(cleaner.run([backfill], backfill.schema, flush=False))
    desk = Desk()
    desk.control("X", "load", checkpoint=cleaner.state().checkpoints["X"])
    return desk


@pytest.mark.parametrize("start", [0, SEEN - 100, SEEN - 3, SEEN - 2, SEEN])
def test_what_the_checkpoint_has_seen_is_skipped_also_within_a_stamp(start):
    assert TICKS["time"][SEEN - 3] < TICKS["time"][SEEN - 2] == TICKS["time"][SEEN]
    desk = live_after(TICKS[:SEEN])
    desk.feed(TICKS[start : SEEN - 1])
    desk.snapshot()
    desk.crash()
    desk.feed(TICKS[max(start, SEEN - 1) :], frame=7, final=True)
    for mode in MODES:
        got = desk.verdicts(mode)
        assert compare(got, cleaned(TICKS, mode)[SEEN:]) == Damage()
        assert compare(got, cleaned(TICKS[start:], mode, None, desk.journal())) == Damage()
    assert desk.alerts() == []


def test_a_gap_raises_an_alert_and_costs_no_tick():
    desk = live_after(TICKS[:SEEN])
    desk.feed(TICKS[SEEN + 200 :])
    assert desk.alerts() == ["gap"]
    assert len(desk.sent["realtime"]) == len(TICKS) - SEEN - 200


def test_one_wrong_stamp_does_not_end_the_overlap():
    desk = live_after(TICKS[:SEEN])
    desk.feed(pl.concat([TICKS[:50], TICKS[-1:], TICKS[50:SEEN]]))
    assert len(desk.sent["realtime"]) == 1


def test_a_checkpoint_that_ends_in_the_future_skips_nothing():
    desk = live_after(pl.concat([TICKS[:SEEN], series([100.0], start=NOW + 10**6)]))
    desk.feed(TICKS[SEEN:])
    assert desk.alerts() == ["gap"]
    assert len(desk.sent["realtime"]) == len(TICKS) - SEEN
    assert len(cleaned(TICKS[SEEN:], "realtime", None, desk.journal())) == len(TICKS) - SEEN


def test_loading_over_a_running_filter_releases_its_ticks_and_keeps_its_seq():
    checkpoint = live_after(TICKS[:SEEN]).journal()[0].checkpoint
    desk = Desk()
    desk.feed(TICKS[500:550])
    desk.control("X", "load", checkpoint=checkpoint)
    desk.feed(TICKS[550:], final=True)
    count = 50 + len(TICKS) - SEEN
    assert desk.verdicts("historical")["seq"].to_list() == list(range(count))


@pytest.mark.parametrize("batch_size", [1, 37, 1000])
@pytest.mark.parametrize("mode", MODES)
def test_a_file_run_skips_the_same_ticks_and_meets_later_controls_in_place(mode, batch_size):
    checkpoint = live_after(TICKS[:SEEN]).journal()[0].checkpoint
    desk = Desk()
    desk.feed(TICKS[500:550])
    desk.control("X", "load", checkpoint=checkpoint)
    desk.feed(TICKS[550:700])
    desk.control("X", "reset")
    desk.feed(TICKS[700:], final=True)

    cleaner = Cleaner(Settings(), mode, process=JournalReplay(desk.journal()).process)
    again = pl.concat(cleaner.run(TICKS[500:].iter_slices(batch_size), TICKS.schema))
    assert compare(desk.verdicts(mode), again) == Damage()
    assert (len(again), cleaner.skipped_ticks) == (50 + len(TICKS) - SEEN, SEEN - 550)
