"""The settings file as a whole: the filter's defaults, tables per instrument, and the rest."""

import tomllib
from collections.abc import Mapping
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Annotated, Any

from msgspec import Meta

from pipeline.errors import InputError
from pipeline.settings.bars import BarSettings
from pipeline.settings.baskets import BasketSettings
from pipeline.settings.consolidated import ConsolidatedSettings
from pipeline.settings.filter import PRESETS, FilterSettings
from pipeline.settings.input import InputSettings
from pipeline.settings.output import OutputSettings
from pipeline.settings.risk import PortfolioSettings, VolatilitySettings
from pipeline.settings.rules import RuleSettings
from pipeline.settings.section import Section, validate
from pipeline.settings.worker import AlertSettings, LimitSettings, WorkerSettings

_LATE_SECONDS_OF_MERGED_TOPICS = 60.0

GroupName = Annotated[str, Meta(min_length=1, max_length=200)]
"""It is the key of the group's records, and so chooses their partition."""


class Settings(Section, frozen=True):
    """Everything that `--config FILE` can say. `Settings()` is the defaults."""

    defaults: dict[str, Any] = {}  # noqa: RUF012 - msgspec copies a default for each instance
    """The filter settings given at the top of the file."""

    instruments: dict[str, dict[str, Any]] = {}  # noqa: RUF012
    """The filter settings given for each glob, in the file's order."""

    input: InputSettings = InputSettings()
    topics: dict[str, InputSettings] = {}  # noqa: RUF012
    """Raw topics that have a layout of their own, in place of `input`."""

    rules: RuleSettings = RuleSettings()
    output: OutputSettings = OutputSettings()
    worker: WorkerSettings = WorkerSettings()
    limits: LimitSettings = LimitSettings()
    alerts: AlertSettings = AlertSettings()
    consolidated: ConsolidatedSettings = ConsolidatedSettings()
    volatility: VolatilitySettings = VolatilitySettings()
    portfolios: dict[GroupName, PortfolioSettings] = {}  # noqa: RUF012
    bars: BarSettings = BarSettings()
    baskets: dict[GroupName, BasketSettings] = {}  # noqa: RUF012

    kafka: dict[str, Any] = {}  # noqa: RUF012
    """Client settings under their librdkafka names. `${NAME}` reads the environment."""

    registry: dict[str, Any] = {}  # noqa: RUF012
    """A Schema Registry's `url` and login, under the names of confluent-kafka's client."""

    def input_for(self, topic: str) -> InputSettings:
        """The layout of one raw topic."""
        return self.topics.get(topic, self.input)

    def globs_for(self, instrument: str) -> tuple[str, ...]:
        """The globs that match an instrument."""
        return tuple(glob for glob in self.instruments if fnmatchcase(instrument, glob))

    def for_instrument(self, instrument: str) -> FilterSettings:
        """An instrument's filter settings. A later table overrides an earlier one."""
        return self.for_globs(self.globs_for(instrument))

    def given_calendar(self, globs: tuple[str, ...]) -> str | None:
        """The calendar that the user has named for the instruments that match these globs."""
        tables = [self.defaults, *(self.instruments[glob] for glob in globs)]
        is_given = any("calendar" in table or "holidays" in table for table in tables)
        return self.for_globs(globs).calendar if is_given else None

    def for_globs(self, globs: tuple[str, ...], where: str = "settings") -> FilterSettings:
        """The preset, overridden by the defaults and then by each glob's table."""
        given = dict(self.defaults)
        for glob in globs:
            given |= self.instruments[glob]
        preset = PRESETS.get(str(given.get("preset")), {})
        return validate(preset | given, FilterSettings, where)


def parse_settings(values: Mapping[str, Any], where: str = "settings") -> Settings:
    """Validate settings that are laid out as in the file.

    >>> settings = parse_settings({"threshold": 0.4, "instruments": {"*1M": {"kind": "points"}}})
    >>> settings.for_instrument("EUR1M").kind, settings.for_instrument("EUR1M").threshold
    ('points', 0.4)
    """
    tables = {key: values[key] for key in Settings.__struct_fields__ if key in values}
    tables.pop("defaults", None)
    defaults = {key: value for key, value in values.items() if key not in tables}
    settings = validate({"defaults": defaults, **tables}, Settings, where)
    if len({*settings.input.topics, *settings.topics}) > 1:
        settings.defaults.setdefault("late_seconds", _LATE_SECONDS_OF_MERGED_TOPICS)
    settings.for_globs((), where)
    for glob in settings.instruments:
        settings.for_globs((glob,), f'{where}, [instruments."{glob}"]')
    for name, layout in settings.topics.items():
        if layout.topics:
            raise InputError(f'{where}, [topics."{name}"]: the setting topics belongs in [input]')
    return settings


def load_settings(path: str | Path | None) -> Settings:
    """Read a TOML file. Without one, every setting has its default."""
    return Settings() if path is None else parse_settings(read_toml(path), str(path))


def read_toml(path: str | Path) -> dict[str, Any]:
    """What a settings file says, unchecked."""
    try:
        return tomllib.loads(Path(path).read_text(encoding="utf-8-sig"))
    except OSError as error:
        raise InputError(f"{path}: cannot read the settings: {error.strerror}") from None
    except (tomllib.TOMLDecodeError, UnicodeDecodeError, RecursionError) as error:
        raise InputError(f"{path}: not valid TOML in UTF-8: {error}") from None
