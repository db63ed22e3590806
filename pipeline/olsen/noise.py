"""The usual move from one tick to the next, however little time lies between them.

The paper measures volatility per unit of time, which gives no weight to moves under one stamp,
and learns only from quotes that leave the window. The noise is learned as quotes enter.
"""

from pipeline.compiled import Record, kernel

ROUNDING = 1e-10  # relative; a smaller move is an artefact of floating point


@kernel
def usual_squared_move(window: Record, settings: Record) -> float:
    """The noise, with the hidden volatility that coarse or wide quotes cannot show."""
    statistics = window.statistics
    share = settings.noise_slow_share
    return (1 - share) * statistics.noise_fast + share * statistics.noise_slow + window.hidden


@kernel
def set_hidden_volatility(window: Record, size: float, spread: float, settings: Record) -> None:
    """V₀ (eq. 4.21). A change of `size` in x is a change of 100%; `spread` is the usual one."""
    statistics = window.statistics
    window.hidden = settings.granule_weight * statistics.granule**2 + (ROUNDING * size) ** 2
    if window.is_spread:
        usual = statistics.level_mean if statistics.level.weight > 0 else window.market
        window.hidden += (settings.spread_noise * (usual + settings.spread_offset)) ** 2
        return
    window.hidden += (settings.spread_weight * spread) ** 2
    if statistics.granule == 0 or statistics.valid_quotes < settings.start_quotes:
        window.hidden += (settings.start_noise * size) ** 2


@kernel
def learn_noise(window: Record, quote: Record, settings: Record) -> None:
    """Learn from a quote that is about to enter the window."""
    move = (quote.x - window.market) ** 2
    cap = settings.move_cap
    if quote.trust < 0:
        # A false level lies near its own earlier quotes and teaches nothing. A market that has
        # turned wild lies near none, and so raises the noise until it is accepted.
        for j in range(max(window.first, window.end - 2), window.end):
            move = min(move, (quote.x - window.quotes[j].x) ** 2)
        cap = settings.rejected_move_cap
    move = min(move, cap * usual_squared_move(window, settings))

    statistics = window.statistics
    statistics.ticks += 1
    fast_range = min(statistics.ticks, settings.noise_fast_ticks)
    statistics.noise_fast += (move - statistics.noise_fast) / fast_range
    if statistics.ticks < settings.warm_up_ticks:
        # The slow average would remember a bad start for thousands of ticks.
        statistics.noise_slow = statistics.noise_fast
    else:
        statistics.noise_slow += (move - statistics.noise_slow) / settings.noise_slow_ticks
