"""Accuracy with the default settings, on faults that the calibration has not seen."""

import subprocess
import sys

import numpy as np
import pytest

from benchmarks.trials import average, planted, real_series, simulated, to_ticks
from pipeline.ticks.records import Reason
from tests.olsen.feeds import run

LIMITS = {"realtime": {"loss": 15, "false": 0.7}, "historical": {"loss": 7, "false": 0.3}}


def assert_within_limits(trials):
    scores = [trial.score_filter({}) for trial in trials]
    for mode, limits in LIMITS.items():
        mean = average([score[mode] for score in scores])
        assert all(mean[name] < limit for name, limit in limits.items()), (mode, mean)


def test_simulated_faults_are_caught():
    assert_within_limits(simulated(seed=201))


@pytest.mark.usefixtures("shared")
def test_faults_planted_in_real_series_are_caught():
    assert_within_limits(planted(seed=201) + planted(seed=202))


@pytest.mark.usefixtures("shared")
def test_real_series_pass_almost_untouched():
    for name, frame in real_series().items():
        historical = run(to_ticks(frame))[1]
        judged = historical[~np.isin(historical["reason"], [Reason.CROSSED, Reason.OUT_OF_DOMAIN])]
        is_quote_by_venue = "bid" in frame.columns and frame["origin"].n_unique() > 2
        # Some venues' own quotes lie far from the market for minutes on end.
        assert 1 - judged["accepted"].mean() < (0.02 if is_quote_by_venue else 0.003), name
        assert not historical["correction"].any(), name


def test_the_field_cases_come_out_right(shared):
    command = f"{sys.executable} -m pipeline clean"
    check = [sys.executable, shared / "cases" / "check.py", command]
    done = subprocess.run(check, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stdout
