import contextlib
import datetime
import shlex
import signal

import numpy as np
import polars as pl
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


@pytest.fixture(scope="session")
def walk():
    """Makes true trades on a grid, about `seconds` apart, with these constant columns."""

    def walk(start, level=190.0, count=900, seconds=5.0, seed=0, **columns):
        rng = np.random.default_rng([seed, *start.encode()])
        first = datetime.datetime.fromisoformat(start).replace(tzinfo=datetime.UTC)
        pauses = rng.exponential(seconds, count).cumsum().round(3)
        times = [first + datetime.timedelta(seconds=pause) for pause in pauses]
        prices = level + rng.integers(-2, 3, count).cumsum() * level / 20_000
        ticks = pl.DataFrame({"time": times, "price": prices.round(6)})
        return ticks.with_columns(**{name: pl.lit(value) for name, value in columns.items()})

    return walk
