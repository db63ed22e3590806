"""The TOML settings file, validated."""

from pipeline.settings.file import Settings, load_settings, parse_settings

__all__ = ["Settings", "load_settings", "parse_settings"]
