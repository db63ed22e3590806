"""A settings file that was written for a release still loads."""

import tomllib

import pytest

from pipeline.settings import load_settings


@pytest.mark.filterwarnings("ignore:.*no longer")
def test_a_settings_file_that_names_every_setting_loads(release):
    path = release / "every-setting.toml"
    assert len(tomllib.loads(path.read_text())["instruments"]["EUR*"]) > 120
    settings = load_settings(path)
    assert settings.for_instrument("EURUSD").lower_limit == 0
    assert (settings.input.time_zone, settings.worker.archive_folder) == ("Europe/Zurich", "dated")
    assert settings.portfolios["book"].positions == {"EURUSD": 1e6}
