"""`olsen demo` as a newcomer meets it."""

import os
import pty
import re
import signal
import subprocess
import sys
import time
import urllib.request

import pytest

from pipeline.demo.run import INSTRUMENTS
from pipeline.simulate import simulate_market

DEMO = [sys.executable, "-P", "-m", "pipeline", "demo", "--ticks", "4000"]


def children(pid):
    listed = subprocess.run(["ps", "-Ao", "pid=,ppid="], capture_output=True, text=True, check=True)
    pairs = (line.split() for line in listed.stdout.splitlines())
    return [int(child) for child, parent in pairs if int(parent) == pid]


@pytest.mark.slow
def test_on_a_terminal_it_goes_live_and_a_hang_up_leaves_nothing_behind(tmp_path):
    (tmp_path / "pipeline.py").write_text("raise SystemExit('a file of the user')")
    (scratch := tmp_path / "scratch").mkdir()
    ours, theirs = pty.openpty()
    demo = subprocess.Popen(
        DEMO,
        stdin=theirs,
        stdout=theirs,
        stderr=theirs,
        cwd=tmp_path,
        env=os.environ | {"TMPDIR": str(scratch), "BROWSER": "true"},
        preexec_fn=lambda: signal.signal(signal.SIGHUP, signal.SIG_DFL),  # also under nohup
    )
    os.close(theirs)
    try:
        with os.fdopen(ours) as terminal:
            said = ""
            while not (address := re.search(r"Watch it at (\S+)", said)):
                try:
                    said += next(terminal)
                except (OSError, StopIteration):
                    pytest.fail(f"the demo ended:\n{said}")
            opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
            assert b'"WHEAT"' in first_view_with_ticks(opener, address[1])
            started = children(demo.pid)
    finally:
        demo.send_signal(signal.SIGHUP)
        code = demo.wait(120)
    assert said.count("verdicts, each equal to what `olsen clean` gives") == 2
    assert (code, len(started)) == (0, 2)
    for pid in started:
        with pytest.raises(ProcessLookupError):
            os.kill(pid, 0)
    assert not list(scratch.iterdir())


def first_view_with_ticks(opener, address):
    for _ in range(600):
        with opener.open(f"{address}view") as answer:
            if b'"WHEAT"' in (view := answer.read()):
                break
        time.sleep(0.1)
    return view


@pytest.mark.slow
def test_without_java_it_says_so_and_scores_every_planted_fault(tmp_path):
    bare = os.environ | {"PATH": str(tmp_path), "JAVA_HOME": ""}
    done = subprocess.run(DEMO, env=bare, capture_output=True, text=True, check=True)
    assert "needs Java" in done.stderr
    planted = (
        simulate_market(1, 4000, INSTRUMENTS)["fault"].is_in(["", "good", "jump", "storm"]).not_()
    )
    ticks, *counts = map(int, re.search(r"^all (.*)", done.stdout, re.MULTILINE)[1].split())
    assert ticks == sum(counts[:3]) == sum(counts[3:]) == planted.sum() > 0
