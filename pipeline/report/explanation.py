"""The grounds for one verdict, as text for a terminal."""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pipeline.olsen.explain import Explanation, LaneExplanation
from pipeline.report.text import columns, printable
from pipeline.ticks.records import BAR_LANES, QUOTE_LANES
from pipeline.ticks.times import format_times

MEANINGS = {
    "missing": "it has no readable time, or no price",
    "out_of_domain": "a price is impossible for this kind of instrument",
    "crossed": "the bid is above the ask, or a bar's prices contradict each other",
    "time_reversal": "its time does not fit between those of its neighbours",
    "spread": "the spread is unlike the recent ones",
    "change": "the move is too large for the time that has passed",
    "repeated": "its origin keeps repeating a quote that the market has left",
    "monotonic": "its origin's quotes march one way in even steps",
}


def explanation_lines(
    tick: Mapping[str, Any],
    grounds: Explanation,
    final: Mapping[str, Any],
    origins: Mapping[int, str],
) -> Iterator[str]:
    """Describe a tick, its two verdicts, and the case for each of its values.

    `tick` is its row, `final` its row in the historical results, with times in nanoseconds.
    """
    names = (name for name in (*QUOTE_LANES, *BAR_LANES) if tick.get(name) is not None)
    prices = ", ".join(f"{name} {tick[name]!r}" for name in names) or "no price"
    origin = f" from {printable(tick['origin'])}" if tick.get("origin") else ""
    which = f"{printable(tick['instrument'])} seq {final['seq']}, {_time(tick['time'])}"
    yield f"{which}: {prices}{origin}"
    yield f"Real time:  {_verdict(vars(grounds))}"
    yield f"Historical: {_verdict(final)}; decided at {_time(final['decided_at'])}"
    for lane in grounds.lanes:
        yield ""
        yield from _lane_lines(lane, origins)


def _verdict(verdict: Mapping[str, Any]) -> str:
    reason, correction = verdict["reason"], verdict["correction"]
    text = "accepted" if verdict["accepted"] else f"rejected as {reason}"
    text += f" ({MEANINGS[reason]})" if reason in MEANINGS else ""
    text += f", with a {correction} correction" if correction != "none" else ""
    return f"{text}, credibility {verdict['credibility']:.3f}"


def _lane_lines(lane: LaneExplanation, origins: Mapping[int, str]) -> Iterator[str]:
    name = "relative spread" if lane.name == "spread" else lane.name
    yield f"{name} {lane.value:.8g}: trust {lane.trust:+.2f}, credibility {lane.credibility:.3f}"
    if not lane.witnesses:
        yield "  There was no earlier quote to compare it with."
        return
    yield f"  It moved {lane.value - lane.market:+.3g} from the market's {lane.market:.8g}."
    if lane.passing:
        low, high = lane.passing
        yield (
            f"  A move from {low - lane.market:+.3g} to {high - lane.market:+.3g} "
            f"({low:.7g} to {high:.7g}) would have passed these comparisons."
        )
    if lane.after_jump:
        yield "  It was accepted as part of a true jump, which the latest quotes confirm."
    rows: list[Sequence[str]] = [("compared with", "value", "origin", "credibility", "trust given")]
    for each in lane.witnesses:
        origin = printable(origins.get(each.origin, "?" if each.origin else ""))
        numbers = f"{each.credibility:.3f}", f"{each.trust:+.3f}"
        rows.append((_time(each.time), f"{each.value:.8g}", origin, *numbers))
    rest = lane.trust - sum(each.trust for each in lane.witnesses)
    if abs(rest) >= 0.005:
        rows.append(("its level, a jump or a fake series", "", "", "", f"{rest:+.3f}"))
    yield from columns(rows)


def _time(time: int | None) -> str:
    return (None if time is None else format_times([time])[0]) or "no time"
