"""The grounds for one verdict, as text for a terminal."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from pipeline.compiled import Record
from pipeline.olsen.explain import LaneExplanation, OriginPrice
from pipeline.report.text import columns, printable
from pipeline.session.explain import ExplainedTick
from pipeline.session.notices import Revision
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
    "duplicate": "it repeats the id, price and size of an earlier trade",
    "condition": "the settings exclude its sale condition",
    "cancelled": "the tape flags it as cancelled, or as a cancel or a correction",
    "venue": "the settings exclude its venue",
    "outside_hours": "it lies outside the exchange's trading hours",
    "small_size": "its size is below the least that the settings allow",
    "outside_quotes": "the trade lies far outside all the quotes around it",
    "away": "its origin has left the price on which the other origins agree",
}
EVIDENCE = {
    "prior": "an ordinary good value starts with",
    "core": "the comparisons above",
    "market": "how this market usually moves",
    "time": "the pause before it",
    "distance": "its distance from the earlier values",
    "path": "whether steps or a leap led to it",
    "repeats": "whether it stands still while others move",
    "origins": "the other origins, and its own origin's record",
    "other_side": "the other side and the spread",
    "grid": "it moved one step on the price grid",
    "false_level": "its level has long been rejected beside a live market",
    "leap": "it leapt far beyond anything that this market does",
    "vote": "the other origins bear it out",
    "suspicion": "a stuck digit or a wrong unit would explain its leap",
    "uncharted": "a falling market has gone below zero for the first time",
    "quotes": "where it lies against the quotes around it",
    "ordinary": "it is within this market's ordinary range",
}


def explanation_lines(explained: ExplainedTick, origins: Mapping[int, str]) -> Iterator[str]:
    """Describe a tick, its two verdicts, and the case for each of its values."""
    tick, final = explained.tick, explained.final
    which = f"{printable(explained.instrument)} seq {explained.seq}, {_time(tick['time'])}"
    origin = origins.get(int(tick["origin"]))
    yield f"{which}: {_prices(tick)}" + (f" from {printable(origin)}" if origin else "")
    yield f"Real time:  {_verdict(explained.realtime_fields())}"
    decided_at = _time(final["decided_at"])
    historical = f"{_verdict(explained.historical_fields())}; decided at {decided_at}"
    if explained.revision:
        yield f"Historical: {_revised(explained.revision)}"
        yield f"Without that notice: {historical}"
    else:
        yield f"Historical: {historical}"
    if explained.grounds.origins:
        yield ""
        yield from _origin_lines(explained.grounds.origins, origins)
    for lane in explained.grounds.lanes:
        yield ""
        yield from _lane_lines(lane, origins)


def _prices(tick: Record) -> str:
    lanes = BAR_LANES if tick["is_bar"] else QUOTE_LANES
    prices = {name: float(tick["values"][lane]) for name, lane in lanes.items()}
    present = [f"{name} {price!r}" for name, price in prices.items() if not math.isnan(price)]
    return ", ".join(present) or "no price"


def _verdict(verdict: Mapping[str, Any]) -> str:
    reason, correction = verdict["reason"], verdict["correction"]
    text = "accepted" if verdict["accepted"] else f"rejected as {reason}"
    if reason in MEANINGS:
        text += f" ({MEANINGS[reason]})"
    if correction != "none":
        text += f", with a {correction} correction"
    return f"{text}, credibility {verdict['credibility']:.3f}"


def _revised(revision: Revision) -> str:
    when = _time(revision.decided_at)
    if revision.reason == "cancelled":
        return f"rejected as cancelled, by a notice with its id at {when}"
    notice = f"a correction with its id at {when}"
    if not revision.accepted:
        far = " (the new price is far from the market)" if revision.reason == "change" else ""
        return f"rejected as {revision.reason}{far}, after {notice}"
    size = "" if revision.size is None else f" and the size {revision.size:.15g}"
    return f"accepted, with the price {revision.price!r}{size} from {notice}"


def _origin_lines(prices: Sequence[OriginPrice], origins: Mapping[int, str]) -> Iterator[str]:
    yield "The other origins' latest prices:"
    rows: list[Sequence[str]] = [("time", "price", "origin", "")]
    for each in prices:
        price = f"{each.low:.8g}" + ("" if each.high == each.low else f" to {each.high:.8g}")
        remark = "away" if each.is_away else ""
        rows.append((_time(each.time), price, _name(each.origin, origins), remark))
    yield from columns(rows)


def _name(origin: int, origins: Mapping[int, str]) -> str:
    return printable(origins.get(origin, "?" if origin else ""))


def _lane_lines(lane: LaneExplanation, origins: Mapping[int, str]) -> Iterator[str]:
    name = "relative spread" if lane.name == "spread" else lane.name
    trust = sum(lane.evidence.values()) if lane.evidence else lane.trust
    yield f"{name} {lane.value:.8g}: trust {trust:+.2f}, credibility {lane.credibility:.3f}"
    if not lane.witnesses:
        yield "  There was no earlier quote to compare it with."
        return
    yield f"  It moved {lane.value - lane.market:+.3g} from the market's {lane.market:.8g}."
    if lane.passing:
        low, high = lane.passing
        yield (
            f"  A move from {low - lane.market:+.3g} to {high - lane.market:+.3g} "
            f"({low:.7g} to {high:.7g}) would have passed."
        )
    if lane.after_jump and not lane.evidence:
        yield "  It was accepted as part of a true jump, which the latest quotes confirm."
    rows: list[Sequence[str]] = [("compared with", "value", "origin", "credibility", "trust given")]
    for each in lane.witnesses:
        origin = _name(each.origin, origins)
        numbers = f"{each.credibility:.3f}", f"{each.trust:+.3f}"
        rows.append((_time(each.time), f"{each.value:.8g}", origin, *numbers))
    rest = lane.trust - sum(each.trust for each in lane.witnesses)
    if abs(rest) >= 0.005:
        rows.append(("its level, a jump or a fake series", "", "", "", f"{rest:+.3f}"))
    yield from columns(rows)
    if lane.evidence:
        yield f"  These give a trust of {lane.trust:+.2f}. The evidence as a whole decided:"
        terms = sorted(lane.evidence.items(), key=lambda term: (term[0] != "prior", -abs(term[1])))
        rows = [(EVIDENCE[name], f"{term:+.2f}") for name, term in terms if abs(term) >= 0.005]
        yield from columns([("evidence", "trust given"), *rows])


def _time(time: int) -> str:
    return format_times([time])[0] or "no time"
