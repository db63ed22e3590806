import re
from pathlib import Path

import polars as pl
import pytest

from pipeline import clean
from pipeline.files.formats import text


@pytest.fixture
def spike(market):
    """A tick of B that was rejected for its move, with its row and its historical verdict."""
    final = clean(market)["credibility"].alias("final")
    results = clean(market, mode="realtime").with_columns(final).with_row_index("row", 1)
    return results.filter(pl.col("seq") > 500, instrument="B", reason="change").row(0, named=True)


def test_a_tick_is_found_by_seq_time_or_row_in_ticks_or_results(olsen, spike, monkeypatch):
    monkeypatch.setattr(text, "FIRST_BLOCK", 9000)
    olsen("clean ticks.csv -o out.csv")
    said = olsen(f"explain ticks.csv --instrument B --seq {spike['seq']}").out
    assert f"bid {spike['raw_bid']}, ask {spike['raw_ask']} from {spike['origin']}" in said
    assert re.search(
        f"Real time: +rejected as change .*credibility {spike['credibility']:.3f}", said
    )
    assert re.search(f"Historical: .*credibility {spike['final']:.3f}", said)
    assert olsen(f"explain out.csv --row {spike['row']}").out == said
    assert olsen(f"explain ticks.csv --instrument B --at {spike['time'].isoformat()}").out == said


def test_the_trust_adds_up_and_the_passing_move_does_pass(olsen, market, spike):
    ticks = market[: spike["row"]].filter(instrument="B").select("time", price="bid")
    ticks[-1, "price"] = ticks["price"][-2] * 1.0012  # short of a leap, which a rule decides
    ticks.write_csv("t.csv")
    said = olsen(f"explain t.csv --seq {spike['seq']}").out
    total = float(re.search(r"price \S+: trust (\S+),", said)[1])
    core = float(re.search(r"These give a trust of (\S+)\. ", said)[1])
    for digits, trust in ((3, core), (2, total)):  # the earlier quotes, then all the evidence
        given = [float(term) for term in re.findall(rf" ([-+]\d+\.\d{{{digits}}})$", said, re.M)]
        assert trust < 0 and len(given) > 2 and sum(given) == pytest.approx(trust, abs=0.05)
    assert "its distance from the earlier values" in said
    low, high = map(float, re.search(r"\((\S+) to (\S+)\) would have passed", said).groups())
    for share, passes in {-0.02: False, 0.02: True, 0.98: True, 1.02: False}.items():
        ticks[-1, "price"] = low + share * (high - low)
        assert clean(ticks, mode="realtime")["accepted"][-1] == passes


def test_results_of_another_start_are_not_explained_as_if_they_were_the_same(olsen, market):
    later = clean(market).filter(pl.col("seq") >= 1000, instrument="B")
    later.write_parquet("later.parquet")
    said = olsen("explain later.parquet --seq 1000").out
    assert "another start" in said and f"bid {later['raw_bid'][0]}," in said


def test_a_tick_that_cannot_be_found_gets_a_hint(olsen):
    assert "choose one with --instrument" in olsen("explain ticks.csv --seq 5", 2).err
    assert "'B' 3,000" in olsen("explain ticks.csv --instrument B --seq 3000", 2).err


def test_compare_finds_exactly_the_ticks_that_were_judged_differently(olsen, market):
    results = clean(market)
    results.write_csv("a.csv")
    plain = results.with_row_index().filter(instrument="C", reason="ok", correction="none")
    flipped, repriced = plain["index"][[100, 101, 102]].to_list(), plain["index"][900]
    results[flipped, "accepted"], results[flipped, "reason"] = False, "spread"
    results[repriced, "bid"], results[repriced, "correction"] = 1.0, "scale"
    results[7, "credibility"] = 0.987
    results[:-2].sort("instrument", maintain_order=True).write_parquet("b.parquet")
    said = olsen("compare a.csv b.parquet -o differences.csv").out
    assert pl.read_csv("differences.csv")["seq"].equals(results["seq"][[*flipped, repriced]])
    assert "disagree on 4 of 8,998 ticks" in said and "2 ticks only in A" in said
    assert re.search(r"accepted +rejected: spread +3\n +accepted +corrected: scale +1", said)
    assert re.search(rf"C +\S+Z +{results['seq'][flipped[0]]} +3\n", said)


def test_compare_takes_the_two_modes_and_refuses_other_ticks(olsen, market):
    Path("odd.csv").write_text(Path("ticks.csv").read_text().replace(",A,", ",=A,"))
    olsen("clean odd.csv -o a.csv")
    olsen("clean odd.csv -o b.parquet --mode realtime")
    assert re.search(r"disagree on [1-9]\d* of 9,000 ticks", olsen("compare a.csv b.parquet").out)
    assert "disagree on 0 of" in olsen("compare a.csv a.csv").out
    clean(market[30:]).write_csv("other.csv")
    assert "another tick in A than in B" in olsen("compare a.csv other.csv", 2).err
    assert "holds no verdicts" in olsen("compare a.csv ticks.csv", 2).err
