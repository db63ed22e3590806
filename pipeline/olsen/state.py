"""All that one instrument's filter remembers, as one record of fixed size.

A record of zeros is a filter that has seen nothing. A checkpoint holds these bytes, so a change
here needs a new version and a migration in `checkpoint.py`.
"""

from typing import Any

import numpy as np

from pipeline.operators.calendars import MARKETS
from pipeline.operators.ema import AVERAGE
from pipeline.settings.filter import MOST_SOURCES
from pipeline.ticks.records import LANES

LONGEST_WAIT = 256
"""A historical verdict is final before this many later ticks of its instrument have come."""

MOST_QUOTES = 24  # in a scalar window
MOST_OLD_QUOTES = 8  # in its second window of old valid quotes (section 5.4.3)
CAPACITY = 48  # both, with room to slide along before they are moved back to the front
MOST_WIDE_ORIGINS = 16


def _record(**fields: Any) -> np.dtype[np.void]:
    return np.dtype(list(fields.items()), align=True)


QUOTE = _record(
    x="f8",  # the transformed value (section 6.3)
    theta="f8",  # business time, in days
    valid_before="f8",  # the window's `valid` on entry: the difference is the age Q (eq. 5.42)
    trust="f8",
    credibility="f8",
    say="f8",  # its weight as a witness: less when stale, 0 when shown up as a fake
    time="i8",
    serial="i8",  # of its tick
    news_before="i8",  # the window's `news` when its origin began to repeat this value
    step="f4",  # from its origin's previous quote
    origin="u4",
    equal_steps="f4",  # how many in a row its origin has taken
    is_trusted="?",
)

STATISTICS = _record(  # what a window has learned: the content of a weak checkpoint
    ticks="i8",
    valid_quotes="i8",
    noise_fast="f8",  # mean squared move from tick to tick
    noise_slow="f8",
    diversity="f8",  # D (eq. 4.22)
    root_moment=AVERAGE,  # m(-1/2) (eq. 8.64)
    square_moment=AVERAGE,  # m(-2)
    granule="f8",  # g (eq. 8.65); 0 until the value has moved
    step_rarity="f8",  # a half, less the share of steps that equal the one before
    quotes_per_day=AVERAGE,
    volatilities=(AVERAGE, 3),
    level=AVERAGE,
    level_variance=AVERAGE,
    density="f8",  # d (eq. 4.15); 0 until time has passed
    volatility="f8",  # the largest of the three (eq. 4.18)
    level_mean="f8",
)

TALLY = _record(  # valid quotes that wait to enter the moving averages together
    quotes="i8", count="f8", days="f8", squared_moves="f8", level="f8", squared_deviations="f8"
)

REPEAT = _record(  # a repeated value, remembered for longer than the window would
    x="f8", news_before="i8", seen_at="i8", origin="u4"
)

WINDOW = _record(
    first="i8",  # quotes[first:normal] is the second window, quotes[normal:end] the window proper
    normal="i8",
    end="i8",
    valid="f8",  # sum of the credibilities with which quotes entered
    news="i8",  # counts the quotes that brought the market a new value
    market="f8",  # x of the latest quote that was credible and not stale
    hidden="f8",  # V₀ (eq. 4.21)
    jump_at="i8",  # serial of the first quote after the latest acknowledged jump
    stalest=REPEAT,
    left_from="f8",  # x before the latest jump
    left_by="f8",  # its size
    left_at="i8",  # serial of the first tick after that jump
    watch_until="i8",  # serial up to which a return would undo that jump
    last_valid=QUOTE,  # the latest quote that entered the statistics
    has_last_valid="?",
    is_spread="?",
    is_stirred="?",  # the latest quote lay unusually far from its neighbours
    tally=TALLY,
    statistics=STATISTICS,
    quotes=(QUOTE, CAPACITY),
)

MARKET = _record(
    days="f8",  # of this market's own business time since the last weighing
    volatility=AVERAGE,  # σ² (eq. 4.28)
    sigma=AVERAGE,
    fluctuation=AVERAGE,  # F (eq. 4.29)
    weight="f8",  # w (eq. 4.30); all 0 until they are known, which means equal
)

CLOCK = _record(
    theta="f8",
    speed="f8",  # dϑ/dt at present
    period_end="i8",  # the calendar's present period, kept to spare a search per tick
    period_open="i8",
    has_period="?",
    squared_moves="f8",  # since the last weighing
    since_weighing="f8",  # ns
    age="f8",  # ns
    markets=(MARKET, MARKETS),
)

STAMPS = _record(
    latest="i8",
    ticks_at_latest="i8",  # 0 until a tick has had a time
    pause="f8",  # ns before the latest tick
    leap_from="i8",  # the gap most likely to end in a wrong stamp
    leap_to="i8",
    since_leap="i8",  # ticks in order since then
    stragglers="i8",  # ticks in a row that fell inside that gap
)

SPREADS = _record(  # the origins that have quoted wide, side by side for a quick search
    median="f8",  # of all origins' spreads, in x
    count="i8",
    origins=("u4", MOST_WIDE_ORIGINS),
    shares=("f4", MOST_WIDE_ORIGINS),  # of each one's recent quotes that were wide
    widths=("f4", MOST_WIDE_ORIGINS),  # their mean spread
)

AMENDMENT = _record(  # a correction: multiply by 10^power, or add sign × 10^power
    power="i2", sign="i1", kind="u1"
)

HYPOTHESIS = _record(  # the error, if any, that the ticks are taken to carry (section 7)
    amendment=AMENDMENT,
    is_doubtful="?",  # it stands only if the ticks jump back
    since_serial="i8",
    since_time="i8",
    digit="f8",  # the leading digits that a decimal error keeps
)

WARNINGS = _record(  # from an operator (section 8.3); each counts down, in ns
    shock="f8", split="f8", split_factor="f8"
)

IMPLIED = _record(  # how a sparse instrument follows its sources (section 8.4)
    ticks="i8",
    levels=("f8", MOST_SOURCES),  # when they were last current
    moves=("f8", MOST_SOURCES),  # up to it
    own_move="f8",
    shift="f8",  # the move that they implied
    guessed="f8",  # the sum of the shifts since then, which will be taken back
    covariance=("f8", (MOST_SOURCES, MOST_SOURCES)),
    with_own=("f8", MOST_SOURCES),
    betas=("f8", MOST_SOURCES),
    variance="f8",  # of the instrument's own moves
    unexplained="f8",
    signature="u4",  # of the link under which all this was learned
    has_levels="?",
    is_current="?",  # every source had a level at the latest tick
    is_usable="?",  # and at the one before
)

PENDING = _record(  # a tick in the full-quote window (section 6)
    time="i8",
    values=("f8", LANES),  # as they came
    parts=("f4", LANES),
    amendment=AMENDMENT,
    veto="u1",  # a Reason that rejects it whatever the windows make of it
    waiting="u1",  # bit k is set while lane k's window holds it
    is_live="?",
    warming_up="?",
)

FILTER = _record(
    seq="i8",  # of the next real-time verdict
    final_seq="i8",  # of the next historical verdict
    serial="i8",  # of the next tick, live or not; tick n waits in pending[n % LONGEST_WAIT]
    settled="i8",  # serial of the oldest tick that still waits
    reported="i8",  # serial of the oldest tick not yet reported; a flush moves it ahead
    valid_ticks="i8",
    lower_limit="f8",  # the p_min under which the windows' values were transformed
    two_sided="f8",  # share of recent quotes that had both sides
    is_bar="?",
    stamps=STAMPS,
    clock=CLOCK,
    spreads=SPREADS,
    hypothesis=HYPOTHESIS,
    warnings=WARNINGS,
    implied=IMPLIED,
    windows=(WINDOW, LANES),
    pending=(PENDING, LONGEST_WAIT),
)

TRIAL = _record(  # scratch space: a quote while it is judged
    quote=QUOTE,
    jump="i8",  # index of the first quote after an acknowledged jump, or -1
    veto="u1",
    is_news="?",
    is_second_step="?",  # it might have been the first equal step of a series
    widening="f8",  # multiplies the tolerance
    spread="f8",  # of its tick, in x; 0 if there is none
    pairs=("f8", CAPACITY),  # T_ij against each quote of the window
)
