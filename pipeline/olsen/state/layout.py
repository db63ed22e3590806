"""All that one instrument's filter remembers, as one record of fixed size.

A record of zeros is a filter that has seen nothing. A checkpoint holds its fields by name, so a
new field reads as zero from an older one. A renamed field is listed in `storage/migrations.py`.
"""

from typing import Any

import numpy as np

from pipeline.operators.calendars import MARKETS
from pipeline.operators.ema import AVERAGE
from pipeline.settings.filter import MAX_SOURCES
from pipeline.ticks.auctions import SIZES
from pipeline.ticks.records import LANES

LONGEST_WAIT = 256
"""A historical verdict is final before this many later ticks of its instrument have come."""

MAX_QUOTES = 24  # in a scalar window
MAX_OLD_QUOTES = 8  # in its second window of old valid quotes (section 5.4.3)
CAPACITY = 48  # both, with room to slide along before they are moved back to the front
MAX_WIDE_ORIGINS = 16
MAX_ORIGINS = 32  # that vote on the quotes, and as many on the trades
HORIZON = 243  # values on either side of a doubtful one that give evidence
SAMPLES = 512  # in a history: those that wait, and a horizon before them
BLOCK, BLOCKS = 32, 15  # values in a block of quantiles, and blocks
CLOSED = 300  # seconds without a tick, in which the market may have been closed
REMEMBERED_TRADES = 128
ARRIVALS = 128  # the latest ticks, among which a late one finds its place or its copy
PERIODS_PER_LAG = 5  # the time within which quotes bear on a trade is cut into so many periods


def record_of(**fields: Any) -> np.dtype[np.void]:
    """A record with these fields."""
    return np.dtype(list(fields.items()), align=True)


QUOTE = record_of(
    x="f8",  # the transformed value (section 6.3)
    theta="f8",  # business time, in days
    valid_before="f8",  # the window's `valid` on entry: the difference is the age Q (eq. 5.42)
    trust="f8",
    credibility="f8",
    weight="f8",  # as a witness: less when stale, 0 when shown up as a fake
    time="i8",
    serial="i8",  # of its tick
    updates_before="i8",  # the window's `updates` when its origin began to repeat this value
    step="f4",  # from its origin's previous quote
    origin="u4",
    equal_steps="f4",  # how many in a row its origin has taken
    is_trusted="?",
)

STATISTICS = record_of(  # what a window has learned: the content of a weak checkpoint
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

TALLY = record_of(  # valid quotes that wait to enter the moving averages together
    quotes="i8", count="f8", days="f8", squared_moves="f8", level="f8", squared_deviations="f8"
)

REPEAT = record_of(  # a repeated value, remembered for longer than the window would
    x="f8", updates_before="i8", seen_at="i8", origin="u4"
)

WINDOW = record_of(
    first="i8",  # quotes[first:normal] is the second window, quotes[normal:end] the window proper
    normal="i8",
    end="i8",
    valid="f8",  # sum of the credibilities with which quotes entered
    updates="i8",  # how many quotes have brought the market a new value
    market="f8",  # x of the latest quote that was credible and not stale
    hidden="f8",  # V₀ (eq. 4.21)
    jump_at="i8",  # serial of the first quote after the latest acknowledged jump
    stalest=REPEAT,
    last_valid=QUOTE,  # the latest quote that entered the statistics
    has_last_valid="?",
    is_spread="?",
    is_stirred="?",  # the latest quote lay unusually far from its neighbours
    tally=TALLY,
    statistics=STATISTICS,
    quotes=(QUOTE, CAPACITY),
)

MARKET = record_of(
    days="f8",  # of this market's own business time since the last weighing
    volatility=AVERAGE,  # σ² (eq. 4.28)
    sigma=AVERAGE,
    fluctuation=AVERAGE,  # F (eq. 4.29)
    weight="f8",  # w (eq. 4.30); all 0 until they are known, which means equal
)

CLOCK = record_of(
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

GAP = record_of(start="i8", end="i8", serial="i8")  # in time, and the tick that ended it

STAMPS = record_of(
    latest="i8",
    ticks_at_latest="i8",  # 0 until a tick has had a time
    pause="f8",  # ns before the latest tick
    leap_from="i8",  # the gap most likely to end in a wrong stamp
    leap_to="i8",
    since_leap="i8",  # ticks in order since then
    stragglers="i8",  # ticks in a row that fell inside a gap
    gaps=(GAP, 8),  # earlier leaps
    abandoned="i8",  # the latest stamp before time was last set back
    held_from="i8",  # serial of the first tick since, while they may prove misdated; else 0
    is_doubted="?",  # the leap is too long to be believed before more ticks have followed it
    arrived="i8",  # ticks with an accepted stamp; number n is in arrivals[n % ARRIVALS]
    overlap="f8",  # ns: the most by which a tick has lately been behind its own origin's
    refused_at="i8",  # serial of the tick after the latest one whose stamp was too early
)

ARRIVAL = record_of(time="i8", sender="u4", content="f4")

DOMAIN = record_of(
    lower_limit="f8",  # the p_min under which values are transformed
    softening="f8",  # s, once the market has come near zero; until then 0
    levels=("f8", LANES),  # the latest values that the core trusted
    move="f8",  # their mean change, in units of price
    moves="i8",  # in that mean
    lanes="u1",  # bit k is set if lane k has a level
    negatives="i8",  # how many of those values were new ones below zero
    suspects=("f8", LANES),  # the latest values that were taken for placeholders
    suspect_moves=("i8", LANES),  # how often they have lately changed a little
    suspect_at="i8",
    zero_side_at="i8",  # serial of the tick after the latest quote with a side of 0
)

SPREADS = record_of(  # the origins that have quoted wide, side by side for a quick search
    median="f8",  # of all origins' spreads, in x
    count="i8",
    origins=("u4", MAX_WIDE_ORIGINS),
    shares=("f4", MAX_WIDE_ORIGINS),  # of each one's recent quotes that were wide
    widths=("f8", MAX_WIDE_ORIGINS),  # their mean spread
)

AMENDMENT = record_of(  # a correction: multiply by 10^power, or add sign × 10^power
    power="i2", sign="i1", kind="u1"
)

HYPOTHESIS = record_of(  # the error, if any, that the ticks are taken to carry (section 7)
    amendment=AMENDMENT,
    is_doubtful="?",  # only in format 1: it was on trial, and is taken back on loading
    since_serial="i8",
)

SUSPICION = record_of(  # an error that real time suspects, and cannot prove
    amendment=AMENDMENT,
    lane="i8",
    value="f8",  # the latest one that had the error
    until="i8",  # serial
    is_rewritten="?",  # its ticks are corrected, and not rejected
)

WARNINGS = record_of(  # from an operator (section 8.3); each counts down, in ns
    shock="f8", split="f8", split_factor="f8"
)

IMPLIED = record_of(  # how a sparse instrument follows its sources (section 8.4)
    ticks="i8",
    levels=("f8", MAX_SOURCES),  # when they were last current
    moves=("f8", MAX_SOURCES),  # up to it
    own_move="f8",
    shift="f8",  # the move that they implied
    total_shift="f8",  # the sum of all shifts, which the histories leave out
    guessed="f8",  # the sum of the shifts since then, which will be taken back
    covariance=("f8", (MAX_SOURCES, MAX_SOURCES)),
    with_own=("f8", MAX_SOURCES),
    betas=("f8", MAX_SOURCES),
    variance="f8",  # of the instrument's own moves
    unexplained="f8",
    signature="u4",  # of the link under which all this was learned
    has_levels="?",
    is_current="?",  # every source had a level at the latest tick
    is_usable="?",  # and at the one before
)

TRADES = record_of(  # the latest trades that had an id, in a ring
    count="i8",
    latest="i8",
    id_clashes="f8",  # how many recent trades had the id of another
    stamp_clashes="f8",  # and its stamp too
    ids=("u4", REMEMBERED_TRADES),
    contents=("u4", REMEMBERED_TRADES),
    stamps=("u4", REMEMBERED_TRADES),  # hashed
)

QUANTILES = record_of(
    levels=("f4", 3),  # the median, the 80% and the 95% quantile; 0 until there is a value
    block=("f4", BLOCK),
    by_block=("f4", (3, BLOCKS)),
    blocks_seen="i8",
    filled="u1",
    skipped="u1",
)

SAMPLE = record_of(
    x="f8",
    spread="f4",  # of its tick, or its bar's range, in x; 0 if there is none
    origin="u2",
    pause="u2",  # whole seconds since the value before
)

HISTORY = record_of(  # value n of a lane is in samples[n % SAMPLES]
    count="i8",
    time="i8",  # of the latest value
    was_distrusted="?",  # by the core
    moves=QUANTILES,
    samples=(SAMPLE, SAMPLES),
)

ANCHORS = record_of(  # the latest values that were surely good
    x=("f8", LANES),
    false_levels=(
        "f8",
        LANES,
    ),  # the false level, at which doubtful values have lately been rejected
    rejections=("u1", LANES),  # how many
    lanes="u1",  # bit k is set if lane k has one
)

QUOTED_PERIOD = record_of(  # the range of all its quotes, and of the credible, narrow ones
    number="i8", low="f8", high="f8", narrow_low="f8", narrow_high="f8"
)

QUOTED = record_of(  # the quotes that trades are judged against, in units of price
    bid="f8",  # of the latest credible quote
    ask="f8",
    changed_at="i8",  # 0 until there is one
    periods=(QUOTED_PERIOD, PERIODS_PER_LAG + 1),
    off="f8",  # how far the latest trade lay outside, in spreads; negative if unknown
    narrow_off="f8",  # the same, for the narrow quotes
    scatter="f8",  # a rare move of the trades, in spreads, and at most 1
    habit="f8",  # how far good trades do
    trade="f8",  # the latest accepted one
    lead="i8",  # how many more trades may follow it away from the quotes
)

ORIGIN = record_of(  # moments are given as its consensus' `count`
    low="f8",  # its latest price, as a range in x
    high="f8",
    at="i8",
    time="i8",  # its stamp
    last_low="f8",  # the one before
    last_high="f8",
    last_at="i8",
    ticks="i8",
    repeats="i8",  # of its latest price
    changes_before="i8",  # the consensus' `changes` when that price was new
    turns="i8",  # how often it has been compared with another origin
    habit="f8",  # its mean gap from the others
    leeway="f8",  # the gap that this habit excuses
    interval="f8",  # its mean pause
    wide_share="f8",  # of its quotes
    leap="f8",  # the sum of its large steps since it last agreed with another
    agreed="f8",  # its middle when it was last close to another origin
    calm_since="i8",  # its last step that no premium explains
    left_at="i8",  # when it began to disagree; 0 while it agrees
    left_serial="i8",  # of that tick
    left_ticks="i8",  # its own `ticks` then
    left_from="f8",  # where the others were then
    left_to="f8",  # and where it was
    clashes="i8",  # how often it has since disagreed with a newer price
    id="u4",
    direction="i1",  # 1 if it left upwards, and -1 if downwards
    is_member="?",  # it was there at the start, or has agreed with one that is a member
    has_broken_away="?",  # it left by a leap, when there had long been no dispute
    is_away="?",
)

CONSENSUS = record_of(
    count="i8",  # of ticks
    changes="i8",  # ticks that differed from their origin's previous one
    decided_at="i8",  # when origins last outvoted one, or leapt together; 0 if never
    level="f8",  # where they have been since
    unrest="f8",  # the recent mean move
    erratic_at="i8",  # when an origin last leapt a second time
    clashed_at="i8",  # when a dispute last went on; 0 if never
    size="i8",
    origins=(ORIGIN, MAX_ORIGINS),
)

HINDSIGHT = record_of(  # how far the historical verdicts have come
    places=("i8", LANES),  # in each history, of the oldest value that waits
    anchors=ANCHORS,
    quoted=QUOTED,
    values=("f8", LANES),  # the latest accepted ones, corrected
    lanes="u1",  # bit k is set if lane k has one
    usual="f8",  # a value in the unit of most of the first ticks
    amendment=AMENDMENT,  # that the latest tick needed
    resume_at="i8",  # the serial until which the oldest tick waits for evidence
)

PENDING = record_of(  # a tick in the full-quote window (section 6)
    time="i8",
    values=("f8", LANES),  # as they came
    parts=("f4", LANES),  # each lane's credibility, as the core sees it
    noise=("f4", LANES),  # the core's usual move when it came
    origin="u4",
    amendment=AMENDMENT,
    veto="u1",  # a Reason that rejects it whatever the windows make of it
    waiting="u1",  # bit k is set while lane k's window holds it
    recorded="u1",  # bit k is set if it is in lane k's history
    is_live="?",
    warming_up="?",
    is_uncharted="?",  # it has a market's first negative value
    vote="u1",  # of the other origins: UNDECIDED, UPHELD and so on, of `poll.py`
)

FILTER = record_of(
    seq="i8",  # of the next real-time verdict
    final_seq="i8",  # of the next historical verdict
    serial="i8",  # of the next tick, live or not; tick n waits in pending[n % LONGEST_WAIT]
    settled="i8",  # serial of the oldest tick that still waits
    reported="i8",  # serial of the oldest tick not yet reported; a flush moves it ahead
    valid_ticks="i8",
    two_sided="f8",  # share of recent quotes that had both sides
    is_bar="?",
    domain=DOMAIN,
    stamps=STAMPS,
    clock=CLOCK,
    spreads=SPREADS,
    hypothesis=HYPOTHESIS,
    suspicion=SUSPICION,
    warnings=WARNINGS,
    implied=IMPLIED,
    trades=TRADES,
    sizes=SIZES,
    spread_quantiles=QUANTILES,
    anchors=ANCHORS,
    quoted=QUOTED,
    hindsight=HINDSIGHT,
    quoting=CONSENSUS,
    trading=CONSENSUS,  # or that of bars
    windows=(WINDOW, LANES),
    histories=(HISTORY, LANES),
    pending=(PENDING, LONGEST_WAIT),
    arrivals=(ARRIVAL, ARRIVALS),
)

TRIAL = record_of(  # scratch space: a quote while it is judged
    quote=QUOTE,
    jump="i8",  # index of the first quote after an acknowledged jump, or -1
    veto="u1",
    is_new_value="?",
    is_second_step="?",  # it might have been the first equal step of a series
    widening="f8",  # multiplies the tolerance
    spread="f8",  # of its tick, in x; 0 if there is none
    softening="f8",  # of the domain in which it was judged
    pairs=("f8", CAPACITY),  # T_ij against each quote of the window
)
