"""Settings as the text of a settings file."""

from collections.abc import Mapping
from typing import Any

import msgspec
import tomli_w

from pipeline.settings.file import Settings


def as_toml(settings: Settings) -> str:
    """A file that gives these settings. It leaves out defaults, and the tables with logins.

    >>> from pipeline.settings import parse_settings
    >>> print(as_toml(parse_settings({"kind": "rate", "bars": {"length": "1m"}})), end="")
    kind = "rate"
    <BLANKLINE>
    [bars]
    length = "1m"
    """
    return tomli_w.dumps(as_values(settings))


def as_values(settings: Settings) -> dict[str, Any]:
    """What the file of `as_toml` holds."""
    tables = _given(without_secrets(settings))
    return tables.pop("defaults", {}) | tables


def overlaid(base: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    """The values of one settings file, with those of another written over them.

    >>> overlaid({"kind": "rate", "input": {"bid": "b", "ask": "a"}}, {"input": {"bid": "x"}})
    {'kind': 'rate', 'input': {'ask': 'a', 'bid': 'x'}}
    """
    values = {name: value for name, value in base.items() if name not in given}
    for name, value in given.items():  # these come last, since a later glob overrides an earlier
        is_table = isinstance(value, Mapping) and isinstance(base.get(name), Mapping)
        values[name] = overlaid(base[name], value) if is_table else value
    return values


def without_secrets(settings: Settings) -> Settings:
    """The settings less the clients' tables, which may hold passwords."""
    return msgspec.structs.replace(settings, kafka={}, registry={})


def _given(value: Any) -> Any:
    if isinstance(value, dict):
        return {name: _given(each) for name, each in value.items() if each is not None}
    if isinstance(value, list | tuple):
        return [_given(each) for each in value]
    if not isinstance(value, msgspec.Struct):
        return value
    given = {}
    for field in msgspec.structs.fields(value):
        own, factory = getattr(value, field.name), field.default_factory
        if own != (field.default if factory is msgspec.NODEFAULT else factory()):
            given[field.encode_name] = _given(own)
    return given
