import contextlib
import shlex
import signal

import pytest

from pipeline.cli import main
from pipeline.simulate import simulate_market


@pytest.fixture(scope="session")
def market():
    ticks = simulate_market(seed=3, ticks=9000, instruments=["A", "B", "C"])
    return ticks.select("time", "instrument", "bid", "ask", "origin", "fault")


@pytest.fixture
def olsen(tmp_path, capsys, market):
    """Runs a command in a folder that has `market` as ticks.csv. Returns what it printed."""

    def olsen(command, code=0):
        assert main(shlex.split(command)) == code, capsys.readouterr().err
        return capsys.readouterr()

    market.write_csv(tmp_path / "ticks.csv")
    on_sigterm = signal.getsignal(signal.SIGTERM)
    with contextlib.chdir(tmp_path):
        yield olsen
    signal.signal(signal.SIGTERM, on_sigterm)
