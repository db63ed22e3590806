"""The `[baskets.NAME]` tables: currency pairs that are judged together for arbitrage."""

from typing import Annotated, Literal

from msgspec import Meta

from pipeline.settings.section import Section

MOST_PAIRS = 32

Positive = Annotated[float, Meta(gt=0, le=1e6)]


class BasketSettings(Section, frozen=True):
    """One basket. Sizes of innovations are in their standard deviations."""

    pairs: Annotated[tuple[str, ...], Meta(max_length=MOST_PAIRS)] = ()
    """Instruments such as "EURUSD" or "BTC-USDT". For a file, by default all that it has."""

    dynamics: Literal["random_walk", "linear", "neural"] = "linear"
    lags: Annotated[int, Meta(ge=1, le=4)] = 1  # seconds of past changes that predict the next
    hidden_units: Annotated[int, Meta(ge=1, le=32)] = 4  # of the neural network

    score: Literal["gaussian", "huber", "hampel"] = "hampel"
    bend: Positive = 3.0  # beyond this, a larger innovation moves the state no further
    descent: Positive = 5.0  # Hampel's score starts to fall here
    rejection: Positive = 8.0  # and is 0 from here on
    threshold: Positive = 4.5  # a larger outlier measure may be a mispricing
    follow_jumps: bool = True  # two outliers in a row or in one second are a true move
    volatility_ticks: Annotated[float, Meta(ge=0, le=1e9)] = 100.0  # 0 keeps the noise constant

    warm_up_ticks: Annotated[int, Meta(ge=50, le=10**9)] = 300  # before the first fit
    refit_minutes: Positive = 15.0
    window_minutes: Positive = 240.0  # a fit uses no older ticks
    window_ticks: Annotated[int, Meta(ge=50, le=50_000)] = 4000  # and no more than these
    em_iterations: Annotated[int, Meta(ge=1, le=1000)] = 6

    late_seconds: Annotated[int, Meta(ge=0, le=86_400)] = 5  # an older tick is left out
    quote_seconds: Positive = 60.0  # an older quote cannot be traded on
    silence_seconds: Annotated[int, Meta(ge=1, le=3600)] = 300  # then fair rates pause
    wait_seconds: Annotated[float, Meta(ge=0, le=1e9)] = 2.0  # a worker's, for a silent pair

    def __post_init__(self) -> None:
        if not self.bend <= self.descent < self.rejection:
            raise ValueError("bend, descent and rejection must rise in that order")
