"""An installed copy has only what the wheel holds."""

import ast
import configparser
import re
import subprocess
import sys
import zipfile
from email import message_from_bytes
from importlib.metadata import packages_distributions, requires
from pathlib import Path

import pytest
from packaging.requirements import Requirement

ROOT = Path(__file__).resolve().parents[2]


@pytest.fixture(scope="module")
def wheel(tmp_path_factory):
    """Its files by name."""
    folder = tmp_path_factory.mktemp("wheel")
    build = [sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", folder]
    subprocess.run(build, cwd=ROOT, check=True, capture_output=True)
    with zipfile.ZipFile(next(folder.glob("*.whl"))) as archive:
        return {name: archive.read(name) for name in archive.namelist()}


def described(wheel, name):
    return next(data for path, data in wheel.items() if path.endswith(f".dist-info/{name}"))


def test_it_holds_every_module_and_asset_and_the_command(wheel):
    files = (path for path in (ROOT / "pipeline").rglob("*") if path.is_file())
    needed = {path.relative_to(ROOT).as_posix() for path in files if path.suffix != ".pyc"}
    assert "pipeline/report/assets/monitor.js" in needed
    assert {name for name in wheel if ".dist-info/" not in name} == needed
    points = configparser.ConfigParser()
    points.read_string(described(wheel, "entry_points.txt").decode())
    assert points["console_scripts"]["olsen"] == "pipeline.cli:main"


def test_all_that_it_imports_comes_with_its_dependencies(wheel):
    metadata = message_from_bytes(described(wheel, "METADATA"))
    installed, waiting = set(), metadata.get_all("Requires-Dist")
    while waiting:
        line = waiting.pop()
        name = canonical(re.match(r"[\w.-]+", line)[0])
        marker = Requirement(line).marker
        is_wanted = marker is None or marker.evaluate({"extra": "registry"})
        if is_wanted and name not in installed:
            installed.add(name)
            waiting += requires(name) or []

    owners = packages_distributions()
    imported = {
        module.partition(".")[0]
        for name, source in wheel.items()
        if name.endswith(".py")
        for module in imports(source)
    }
    imported.remove("backports" if sys.version_info >= (3, 14) else "compression")  # of zstd
    missing = {
        module
        for module in imported - {"pipeline", *sys.stdlib_module_names}
        if installed.isdisjoint(map(canonical, owners.get(module, ())))
    }
    assert "numba" in imported
    assert not missing


def canonical(name):
    return re.sub(r"[-_.]+", "-", name).lower()


def imports(source):
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
