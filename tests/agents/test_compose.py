"""The compose file, as Docker Compose reads it. That takes no Docker engine."""

import argparse
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import pytest
from prometheus_client import REGISTRY

from pipeline.agents import metrics
from pipeline.cli import worker
from pipeline.kafka.broker import KAFKA_VERSION
from pipeline.settings import load_settings

ROOT = Path(__file__).parents[2]


@pytest.fixture(scope="module")
def services():
    for command in (["docker", "compose"], ["docker-compose"]):
        if shutil.which(command[0]):
            version = subprocess.run([*command, "version", "--short"], capture_output=True)
            if version.returncode == 0 and not version.stdout.startswith(b"1."):
                config = [*command, "--profile", "monitoring", "config", "--format", "json"]
                return json.loads(subprocess.check_output(config, cwd=ROOT))["services"]
    return (pytest.fail if os.environ.get("CI") else pytest.skip)("no Docker Compose 2 or later")


def test_every_service_is_watched_keeps_its_data_and_stays_on_loopback(services):
    assert {name: each.get("profiles") for name, each in services.items()} == {
        **dict.fromkeys(["kafka", "worker"]),
        **{name: ["monitoring"] for name in ("prometheus", "grafana")},
    }
    for service in services.values():
        assert service["healthcheck"]["test"]
        assert "volume" in [mount["type"] for mount in service["volumes"]]
        assert all(Path(m["source"]).is_file() for m in service["volumes"] if m["type"] == "bind")
        assert all(port["host_ip"] == "127.0.0.1" for port in service.get("ports", ()))
    assert services["kafka"]["image"] == f"apache/kafka:{KAFKA_VERSION}"


def test_workers_can_be_scaled_and_find_their_broker_settings_and_data(services):
    service, parser = services["worker"], argparse.ArgumentParser()
    assert not service.keys() & {"ports", "container_name"}
    worker.add_arguments(parser)
    parser.add_argument("--config")
    args = parser.parse_args(service["command"][1:])
    assert f"//{args.broker}," in services["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
    mounts = {mount["target"]: mount["source"] for mount in service["volumes"]}
    assert mounts[str(args.data)] == "workers"
    assert load_settings(mounts[args.config]).worker.partitions > 1
    port = args.http.rpartition(":")[2]
    assert f":{port}/ready" in service["healthcheck"]["test"][-1]
    assert f"port: {port}" in (ROOT / "infra/prometheus.yml").read_text()


def test_the_image_copies_files_that_exist(services):
    dockerfile = (ROOT / services["worker"]["build"]["dockerfile"]).read_text()
    copied = [name for line in re.findall(r"COPY (.*) \S+", dockerfile) for name in line.split()]
    allowed = (ROOT / "infra/Dockerfile.dockerignore").read_text().split()
    assert "pipeline" in copied
    assert all((ROOT / name).exists() and f"!{name}" in allowed for name in copied)


def test_the_dashboard_asks_for_metrics_that_exist():
    panels = json.loads((ROOT / "infra/grafana/olsen.json").read_text())["panels"]
    asked = set(re.findall(r"(olsen_\w+?)(?:_total|_bucket)?\b", json.dumps(panels)))
    assert metrics.VERDICTS.describe()[0].name in asked
    assert asked <= {family.name for family in REGISTRY.collect()}
