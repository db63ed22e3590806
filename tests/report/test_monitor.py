"""The live page, in Chromium, on a real broker with a real worker."""

import http.client
import re
import signal
import subprocess
import sys
import time

import msgspec
import polars as pl
import pytest
from playwright.sync_api import expect

from pipeline import clean
from pipeline.agents.process import WorkerProcess
from pipeline.kafka.broker import LocalBroker
from pipeline.kafka.cluster import Cluster
from pipeline.kafka.replay import Replay, replay
from pipeline.report import board
from pipeline.settings import Settings
from pipeline.simulate import simulate_market
from tests.agents.desk import Desk

MARKUP = '<img src=x onerror="throw 1">&amp;'
PATIENT = {"timeout": 60_000}


@pytest.fixture
def own_broker(tmp_path):
    """Not shared with other tests, since this one stops it."""
    with LocalBroker(tmp_path / "broker") as broker:
        yield broker


def test_the_page_follows_rates_alerts_and_ticks(visit, own_broker, tmp_path):
    market = simulate_market(1, 4000, ["EURUSD", MARKUP]).select("time", "instrument", "bid", "ask")
    is_broken = (pl.col("instrument") == MARKUP) & (pl.row_index().over("instrument") >= 1900)
    market = market.with_columns(bid=pl.when(is_broken).then(-1.0).otherwise("bid"))
    cluster, settings, at = (
        Cluster(own_broker.address),
        Settings(),
        ("--broker", own_broker.address),
    )
    command = [sys.executable, "-m", "pipeline", "monitor", "--port", "0", *at]
    with WorkerProcess(tmp_path / "log", *at, "--data", tmp_path) as worker:
        worker.wait_until_ready()
        replay(cluster, settings, [market[:2000]], Replay())
        monitor = subprocess.Popen(command, stderr=subprocess.PIPE, text=True)
        try:
            url, port = re.search(r"http://.*:(\d+)/", monitor.stderr.readline()).group(0, 1)
            tab = visit(url)
            expect(tab.locator("#summary")).to_have_text("2 instruments.", **PATIENT)
            replay(
                cluster,
                settings,
                [market[2000:]],
                Replay(encoding="msgpack", frame=300, flush=True),
            )
            check_counts(tab, market)
            check_alert_and_ticks(tab, market)

            stranger = http.client.HTTPConnection("127.0.0.1", int(port))
            stranger.request("GET", "/view", headers={"Host": "elsewhere.example"})
            assert stranger.getresponse().status == 403
            assert worker.get("/ready")
            own_broker.stop()
            expect(tab.locator("#trouble")).to_contain_text("broker does not answer", **PATIENT)
            monitor.send_signal(signal.SIGTERM)
            assert monitor.wait(30) == 0
            expect(tab.locator("#trouble")).to_contain_text("monitor has stopped", **PATIENT)
            check_a_worker_without_its_broker(worker)
        finally:
            monitor.kill()
            monitor.communicate()


def check_counts(tab, market):
    for name in ("EURUSD", MARKUP):
        own = market.filter(instrument=name)
        at_once, final = (
            (~clean(own, mode=mode)["accepted"]) for mode in ("realtime", "historical")
        )
        cells = tab.locator("#instruments tbody tr", has_text=name).locator("td")
        expect(cells.nth(1)).to_have_text("2,000", **PATIENT)
        expect(cells.nth(2)).to_have_text(str(at_once.sum()))
        expect(cells.nth(5)).to_have_text(f"{final.mean():.2%}")
        expect(cells.nth(6)).to_have_text(f"{at_once.tail(board.MOST_TICKS).mean():.2%}", **PATIENT)


def check_a_worker_without_its_broker(worker):
    deadline = time.monotonic() + 30
    while worker.get("/ready"):
        assert time.monotonic() < deadline
        time.sleep(0.1)
    assert worker.get("/live")
    worker.kill()


def check_alert_and_ticks(tab, market):
    tab.locator("#instruments tbody tr", has_text="EURUSD").click()
    expect(tab.locator("#chosen")).to_have_text("EURUSD")
    tab.locator("#alerts tbody tr", has_text=MARKUP).filter(has_text="rejection_run").first.click()
    expect(tab.locator("#chosen")).to_have_text(MARKUP)
    last = "byId('prices').data.find(trace => trace.name === '{}').x.at(-1)"
    tab.wait_for_function(f"() => {last.format('rejected')} > 1990")
    assert 1850 < tab.evaluate(last.format("bid")) < 1900
    assert tab.evaluate("byId('rates').data[0].y.at(-1)") > 20
    assert tab.locator("img").count() == 0


def test_the_board_stays_bounded_and_survives_foreign_records():
    shown = board.Board()
    tick = (
        '{"instrument":"A","time":null,"seq":%d,"reason":"ok","correction":"none","credibility":1}'
    )
    for seq in range(3 * board.MOST_TICKS):
        shown.add("realtime", (tick % seq).encode())
    for kind, value in [("realtime", b"{}"), ("realtime", None), ("stats", b"1"), ("alerts", b"")]:
        shown.add(kind, value)
    view = shown.view(None)
    assert [each["seq"] for each in view["ticks"]] == list(range(2000, 3000))
    assert view["unreadable"] == 4


def test_the_board_shows_a_tick_whatever_passes_through_with_it():
    desk, shown = Desk(), board.Board()
    tick = {"time": 1_700_000_000, "price": 1.5}
    desk.write(tick | {"close": 10**400, "raw_close": 10**400}, tick | {"raw_open": "x"})
    desk.write(msgspec.msgpack.encode(tick | {"origin": b"A"}))
    for _, value, _ in desk.sent["realtime"]:
        shown.add("realtime", value)
    view = msgspec.json.decode(msgspec.json.encode(shown.view("X")))
    assert [each["prices"] for each in view["ticks"]] == [[["price", 1.5, 1.5]]] * 3
    assert view["ticks"][-1]["origin"] == "A"
