"""When the model is fitted again, and on which ticks. Both follow from the ticks alone."""

import math

import numpy as np

from pipeline.arbitrage.kalman import OBSERVATION, STEPPED_SECONDS
from pipeline.compiled import Array
from pipeline.settings.baskets import BasketSettings

_LEAST_NEW_TICKS = 50  # with fewer, a scheduled fit would learn nothing
_TRACE_NUMBERS = 2e7  # a fit keeps a matrix per second; this many numbers are 160 MB


class Schedule:
    """A fit is due after the warm-up, then each time the ticks have doubled, or on the clock."""

    def __init__(self, settings: BasketSettings, state_size: int) -> None:
        self._settings, self._most_steps = settings, _TRACE_NUMBERS / state_size**2
        self.window = np.zeros(0, OBSERVATION)
        self.ticks = self.ticks_at_fit = self.seconds_since_fit = 0

    def ticks_before_fit(self, pauses: Array) -> int:
        """How many of the coming ticks the present model still judges."""
        settings, is_used = self._settings, pauses >= 0
        seen = self.ticks + np.cumsum(is_used) - is_used
        is_due = seen >= max(settings.warm_up_ticks, 2 * self.ticks_at_fit)
        if self.ticks_at_fit:
            waited = self.seconds_since_fit + np.cumsum(np.maximum(pauses, 0))
            has_news = seen >= self.ticks_at_fit + _LEAST_NEW_TICKS
            is_due |= has_news & (waited >= 60 * settings.refit_minutes)
        return int(is_due.argmax()) if is_due.any() else len(pauses)

    def add(self, ticks: Array) -> None:
        """Take note of ticks that have been judged."""
        used = ticks[ticks["pause"] >= 0]
        self.window = np.concatenate([self.window, used], dtype=OBSERVATION)
        self.window = self.window[-self._settings.window_ticks :]
        self.ticks += len(used)
        self.seconds_since_fit += int(used["pause"].sum())

    def start_fit(self) -> tuple[Array, int]:
        """The ticks to fit on, and the rounds of EM to spend on them.

        A long pause counts as a minute, so a weekend empties nothing. Each fit carries on from the
        last, so it needs rounds only for the share of its window that is new.
        """
        news = self.ticks - self.ticks_at_fit
        self.ticks_at_fit, self.seconds_since_fit = self.ticks, 0
        steps = np.minimum(self.window["pause"], STEPPED_SECONDS)
        ages = steps.sum() - np.cumsum(steps)
        window = self.window[ages <= min(60 * self._settings.window_minutes, self._most_steps)]
        return window, math.ceil(self._settings.em_iterations * min(news / len(window), 1))
