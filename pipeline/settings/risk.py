"""The `[volatility]` and `[portfolios.NAME]` tables. Days are working days."""

from typing import Annotated

from msgspec import Meta

from pipeline.settings.section import Section

MAX_POSITIONS = 100


class VolatilitySettings(Section, frozen=True):
    """RiskMetrics volatility, which value at risk also rests on."""

    publish: tuple[str, ...] = ()
    """Globs of the instruments whose volatility a worker writes. With none, it writes nothing."""

    range_days: Annotated[float, Meta(ge=0.01, le=1e4)] = 0.94 / 0.06
    """The memory, also of portfolios. RiskMetrics' decay of 0.94 a day makes it 15.67."""

    daily_hour: Annotated[float, Meta(ge=0, lt=24)] | None = None
    """When the daily method takes its price, in UTC. By default at 17, or an exchange's close."""

    warm_up_days: Annotated[float, Meta(ge=0, le=1e4)] = 5.0
    """`warming_up` lasts this long."""


class PortfolioSettings(Section, frozen=True):
    """A portfolio whose value at risk is measured."""

    positions: Annotated[
        dict[str, Annotated[float, Meta(ge=-1e18, le=1e18)]],
        Meta(min_length=1, max_length=MAX_POSITIONS),
    ]
    """By instrument, the value held in the portfolio's currency. Short is negative."""

    confidence: Annotated[float, Meta(gt=0.5, lt=1)] = 0.99
    """The probability that a day's loss stays within the value at risk."""

    silent_seconds: Annotated[float, Meta(gt=0, le=1e9)] = 3600.0
    """An instrument whose last tick is older, in working time, is counted as silent."""

    wait_seconds: Annotated[float, Meta(ge=0, le=1e9)] = 2.0
    """How long a worker holds a tick for an instrument that sends nothing, to keep time order."""
