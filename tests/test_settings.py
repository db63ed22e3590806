import pytest

from pipeline.errors import InputError
from pipeline.settings import load_settings


def load(tmp_path, text):
    (tmp_path / "olsen.toml").write_text(text, encoding="utf-8")
    return load_settings(tmp_path / "olsen.toml")


def test_later_tables_override_earlier_ones_and_all_override_the_preset(tmp_path):
    settings = load(
        tmp_path,
        """
        preset = "strict"
        threshold = 0.3
        [instruments."EUR*"]
        tolerance = 9
        kind = "rate"
        [instruments."*1M"]
        kind = "points"
        """,
    )
    own, other = settings.for_instrument("EUR1M"), settings.for_instrument("eurusd")
    assert (own.kind, own.tolerance, own.threshold) == ("points", 9, 0.3)
    assert other.kind == "auto"
    assert other.tolerance < load_settings(None).for_instrument("eurusd").tolerance


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tolerence = 3", "no setting tolerence; did you mean tolerance"),
        ("tolerance = -3", "tolerance is -3: Expected `float` >="),
        ("tolerance = nan", "tolerance is nan"),
        ("kind = 'bond'", "kind is 'bond'"),
        ("preset = [1]", "preset"),
        ("shortest_interval = 9", "must not be above longest_interval"),
        ("[instruments.A]\nwindow_quotes = 99", r'\[instruments."A"\]: window_quotes is 99'),
        ("[input]\nbids = 'b'", "no setting input.bids"),
        ("tolerance = ", "not valid TOML"),
        ("a = " + "[" * 5000, "not valid TOML"),
    ],
    ids=lambda value: value[:20],
)
def test_a_wrong_setting_is_named(tmp_path, text, message):
    with pytest.raises(InputError, match=f"olsen.toml.*{message}"):
        load(tmp_path, text)


def test_a_missing_file_is_named(tmp_path):
    with pytest.raises(InputError, match=r"absent\.toml: cannot read"):
        load_settings(tmp_path / "absent.toml")
