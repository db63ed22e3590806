import uuid
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of real ticks and field cases beside the checkout."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data").is_dir():
        pytest.skip("the real ticks in ../shared are absent")
    return folder


@pytest.fixture(scope="session")
def broker(tmp_path_factory):
    """A real Apache Kafka, shared by all tests that keep to a prefix of their own."""
    from pipeline.kafka.broker import LocalBroker

    with LocalBroker(tmp_path_factory.mktemp("broker")) as running:
        yield running


@pytest.fixture
def rig(broker, tmp_path):
    """A pipeline under a new prefix, with no worker started yet."""
    from benchmarks.rig import Rig

    with Rig(broker.address, tmp_path, f"t{uuid.uuid4().hex[:8]}") as own:
        yield own
