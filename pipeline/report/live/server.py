"""The live page and its data, served on loopback."""

import asyncio
import contextlib
import threading
import time
from collections.abc import Iterator

import msgspec
from aiohttp import web

from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster
from pipeline.report.explanation import MEANINGS
from pipeline.report.live.follower import Follower
from pipeline.report.page import asset, page
from pipeline.settings import Settings

_OWN_NAMES = ("127.0.0.1", "localhost")


@contextlib.contextmanager
def monitor(cluster: Cluster, prefix: str, settings: Settings, port: int = 0) -> Iterator[str]:
    """Serve the page for as long as the block runs, and give its address."""
    follower, title = Follower(cluster, prefix, settings), f"{prefix} on {cluster.address}"
    data = {"title": title, "meanings": MEANINGS}
    html = page(title, asset("monitor.html"), data, "tables.js", "prices.js", "monitor.js")
    with _serving(_application(follower, html), port) as address:
        thread = threading.Thread(target=follower.run, daemon=True)
        thread.start()
        try:
            yield address
        finally:
            follower.stop.set()
            thread.join(5)  # a question to a lost broker may take far longer


def _application(follower: Follower, html: bytes) -> web.Application:
    async def answer(request: web.Request) -> web.Response:
        # Another site could point its own name at this machine, and read the ticks.
        if request.headers.get("Host", "").partition(":")[0] not in _OWN_NAMES:
            raise web.HTTPForbidden(text="Open this page as 127.0.0.1 or localhost")
        if request.path == "/":
            body, kind = html, "text/html; charset=utf-8"
        else:
            view = follower.board.view(request.query.get("instrument"))
            health = follower.health.view(follower.board.last_verdict_at, time.time())
            body, kind = msgspec.json.encode(view | health), "application/json"
        return web.Response(body=body, headers={"Content-Type": kind, "Cache-Control": "no-store"})

    application = web.Application()
    application.add_routes([web.get("/", answer), web.get("/view", answer)])
    return application


@contextlib.contextmanager
def _serving(application: web.Application, port: int) -> Iterator[str]:
    """Run the server on a thread of its own, and give its address."""
    runner = web.AppRunner(application, access_log=None, shutdown_timeout=1)
    with contextlib.closing(asyncio.new_event_loop()) as loop:
        loop.run_until_complete(runner.setup())
        try:
            loop.run_until_complete(web.TCPSite(runner, "127.0.0.1", port).start())
        except (OSError, OverflowError) as error:
            raise InputError(
                f"cannot listen on port {port}: {error}; give another --port"
            ) from None
        thread = threading.Thread(target=loop.run_forever)
        thread.start()
        try:
            yield f"http://127.0.0.1:{runner.addresses[0][1]}/"
        finally:
            loop.call_soon_threadsafe(loop.stop)
            thread.join()
            loop.run_until_complete(runner.cleanup())
