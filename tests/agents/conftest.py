import pytest

from pipeline.cli import main


@pytest.fixture
def olsen(capfd):
    """Run a command in this process, and give what it printed."""

    def run(*arguments, code=0):
        capfd.readouterr()
        found = main([str(argument) for argument in arguments])
        printed = capfd.readouterr()
        assert found == code, printed.err
        return printed.err if code else printed.out

    return run
