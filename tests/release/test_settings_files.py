"""A release's settings file still loads, once the retired settings are taken out of it."""

import re

import pytest

from pipeline.errors import InputError
from pipeline.settings import load_settings
from pipeline.storage.migrations import RETIRED_SETTINGS


def test_only_the_retired_settings_are_refused(release, tmp_path):
    path = release / "every-setting.toml"
    with pytest.raises(InputError, match="there is no setting excursion_ticks"):
        load_settings(path)

    retired = "|".join(RETIRED_SETTINGS)
    text, removed = re.subn(f"(?m)^({retired}) = .*", "", path.read_text())
    assert removed == 2 * 13
    (tmp_path / "s.toml").write_text(text)
    settings = load_settings(tmp_path / "s.toml")
    assert len(settings.instruments["EUR*"]) > 100
    assert settings.for_instrument("EURUSD").lower_limit == 0
    assert (settings.input.time_zone, settings.worker.archive_folder) == ("Europe/Zurich", "dated")
    assert settings.portfolios["book"].positions == {"EURUSD": 1e6}
