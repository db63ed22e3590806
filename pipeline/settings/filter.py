"""The filter's settings."""

from typing import Literal

from pipeline.settings.section import Section


class FilterSettings(Section, frozen=True):
    preset: Literal["tolerant", "standard", "strict"] = "standard"
    kind: Literal["price", "rate", "points"] = "price"
    calendar: str = "fx"
    threshold: float = 0.499
    corrections: bool = True


PRESETS: dict[str, dict[str, float]] = {}
