"""`olsen monitor`: a live page on the result topics, served on loopback."""

import contextlib
import threading
import time
from collections.abc import Iterator
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, urlsplit

import msgspec
from confluent_kafka import Consumer, KafkaException, TopicPartition

from pipeline.errors import InputError
from pipeline.kafka.cluster import Cluster, cause
from pipeline.report.board import Board
from pipeline.report.page import asset, page

LOOK_BACK = {"realtime": 5000, "stats": 100_000, "alerts": 1000}
"""How many of the records that each partition already holds are read at the start."""

MOST_BEHIND = 50_000
"""Records. Further behind, verdicts are skipped: the page shows only the latest anyway."""

_CHECK_SECONDS = 2.0
_OWN_NAMES = ("127.0.0.1", "localhost")

_Places = dict[tuple[str, int], int]  # the next offset of each topic and partition


@contextlib.contextmanager
def monitor(cluster: Cluster, prefix: str, port: int = 0) -> Iterator[str]:
    """Serve the page for as long as the block runs, and give its address."""
    board, stop = Board(), threading.Event()
    places = dict(start for kind in LOOK_BACK for start in _starts(cluster, prefix, kind).items())
    title = f"{prefix} on {cluster.address}"
    html = page(title, asset("monitor.html"), {"title": title}, "prices.js", "monitor.js")
    try:
        server = ThreadingHTTPServer(("127.0.0.1", port), _handler(board, html))
    except (OSError, OverflowError) as error:
        raise InputError(f"cannot listen on port {port}: {error}; give another --port") from None
    with server:
        threads = (
            threading.Thread(target=_follow, args=(cluster, places, board, stop)),
            threading.Thread(target=server.serve_forever),
        )
        for thread in threads:
            thread.start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            stop.set()
            server.shutdown()
            for thread in threads:
                thread.join()


def _starts(cluster: Cluster, prefix: str, kind: str) -> _Places:
    topic = cluster.find(f"{prefix}.{kind}")
    if topic is None:
        raise InputError(f"there is no topic {prefix}.{kind}; start a worker, or check --prefix")
    partitions = range(topic.partitions)
    first, last = (cluster.offsets(topic.name, partitions, at) for at in ("earliest", "latest"))
    return {(topic.name, p): max(first[p], last[p] - LOOK_BACK[kind]) for p in partitions}


def _follow(cluster: Cluster, places: _Places, board: Board, stop: threading.Event) -> None:
    """A client that lived through an outage may never connect again, so each try has a new one."""
    while not stop.is_set():
        with contextlib.closing(cluster.consumer()) as consumer:
            try:
                consumer.assign([TopicPartition(*place, at) for place, at in places.items()])
                _read(consumer, places, board, stop)
            except KafkaException as error:
                board.trouble = f"The broker does not answer: {cause(error)}"


def _read(consumer: Consumer, places: _Places, board: Board, stop: threading.Event) -> None:
    checked = time.monotonic()
    while not stop.is_set():
        for record in consumer.consume(2000, 0.1):
            if error := record.error():
                board.trouble = error.str()
            else:
                topic = str(record.topic())
                places[topic, record.partition() or 0] = (record.offset() or 0) + 1
                board.add(topic.rpartition(".")[2], record.value())
        if time.monotonic() - checked > _CHECK_SECONDS:
            _keep_up(consumer)
            board.trouble, checked = None, time.monotonic()


def _keep_up(consumer: Consumer) -> None:
    """Skip verdicts that have piled up. Asking where the topic ends also tests the broker."""
    for place in consumer.position(consumer.assignment()):
        if place.topic.endswith(".realtime"):
            _, end = consumer.get_watermark_offsets(place, timeout=_CHECK_SECONDS)
            if 0 <= place.offset < end - MOST_BEHIND:
                place.offset = end - LOOK_BACK["realtime"]
                consumer.seek(place)


def _handler(board: Board, html: bytes) -> type[BaseHTTPRequestHandler]:
    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            url = urlsplit(self.path)
            # Another site could point its own name at this machine, and read the ticks.
            if self.headers.get("Host", "").partition(":")[0] not in _OWN_NAMES:
                self.send_error(HTTPStatus.FORBIDDEN, "Open this page as 127.0.0.1 or localhost")
            elif url.path == "/":
                self._send(html, "text/html; charset=utf-8")
            elif url.path == "/view":
                chosen = parse_qs(url.query).get("instrument", [None])[0]
                self._send(msgspec.json.encode(board.view(chosen)), "application/json")
            else:
                self.send_error(HTTPStatus.NOT_FOUND)

        def _send(self, body: bytes, kind: str) -> None:
            with contextlib.suppress(ConnectionError):  # the tab was closed
                self.send_response(HTTPStatus.OK)
                self.send_header("Content-Type", kind)
                self.send_header("Content-Length", str(len(body)))
                self.send_header("Cache-Control", "no-store")
                self.end_headers()
                self.wfile.write(body)

        def log_message(self, format: str, *args: object) -> None:
            """A line for each request would be one a second."""

    return Handler
