"""Score functions, which limit what a large innovation can do to the state (section 3)."""

import math
from typing import NamedTuple

from pipeline.compiled import kernel
from pipeline.settings.baskets import BasketSettings


class Score(NamedTuple):
    """Hampel's score. Huber's never descends, and the Gaussian one never even bends."""

    bend: float = math.inf
    descent: float = math.inf
    rejection: float = math.inf


def score_of(settings: BasketSettings) -> Score:
    """The score that the settings name."""
    corners = {"gaussian": 0, "huber": 1, "hampel": 3}[settings.score]
    return Score(*(settings.bend, settings.descent, settings.rejection)[:corners])


@kernel
def influence(score: Score, standardised: float) -> tuple[float, float]:
    """g and its slope G (eqs. 20 and 21) for an innovation of variance 1."""
    size = abs(standardised)
    if size <= score.bend:
        return standardised, 1.0
    if size <= score.descent:
        return math.copysign(score.bend, standardised), 0.0
    if size < score.rejection:
        slope = -score.bend / (score.rejection - score.descent)
        return math.copysign(slope * (size - score.rejection), standardised), slope
    return 0.0, 0.0
