"""Serves the page to this computer alone."""

import json
import re
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.resources import files
from socketserver import TCPServer
from typing import Any
from urllib.parse import parse_qs

from gpubad._live.board import neighbor_of, places_on_head
from gpubad._live.looks import BRIEF_SECONDS
from gpubad._live.traces import traces
from gpubad._live.watcher import STALE, View

_HOST = "127.0.0.1"
# Tried first, so that a tab that is left open finds the next sitting.
_USUAL_PORT = 8642
_FILES = {
    "/": ("index.html", "text/html"),
    "/watch.css": ("watch.css", "text/css"),
    "/watch.js": ("watch.js", "text/javascript"),
}
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


def state_of(view: View, chosen: str | None, now: float) -> dict[str, Any]:
    """All that the page shows. The trace is of the `chosen` row, or else of the first to fix."""
    board, channels = view.board, view.channels
    places = {} if channels is None else places_on_head(channels)
    state = {
        **{
            key: getattr(board, key) for key in ("source", "tone", "headline", "advice", "left_out")
        },
        "stale": board.tone != "unknown" and now - view.made > STALE,
        "fixes": [own._asdict() for own in board.fixes],
        "electrodes": [
            {"row": row, "name": name, "state": board.states[row], "place": places.get(row)}
            for row, name in board.names.items()
        ],
    }
    if channels is None or sum(own.shape[1] for own in view.parts) < 2:
        return state
    first = board.fixes[0].rows[0] if board.fixes else next(iter(board.names))
    row = next((own for own in board.names if str(own) == chosen), first)
    rows = [own for own in (row, neighbor_of(channels, board.states, row)) if own is not None]
    length = round(BRIEF_SECONDS * channels.sfreq)
    return state | {"trace": traces(channels, view.parts, rows, length)}


class _Server(ThreadingHTTPServer):
    view: Callable[[], View]

    def server_bind(self) -> None:
        TCPServer.server_bind(self)  # an HTTP server would ask the network for its own name

    def handle_error(self, *_: Any) -> None:
        """A tab that was closed is nothing to print across the table."""
        if not isinstance(sys.exception(), OSError):
            super().handle_error(*_)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = 10

    def do_GET(self) -> None:
        path, _, query = self.path.partition("?")
        # Another site can point its own name at this address, and would then read the EEG.
        hosts = [re.sub(r":\d+$", "", own) for own in self.headers.get_all("Host", [])]
        if hosts != [_HOST]:
            self._send(HTTPStatus.FORBIDDEN, "text/plain", f"Open {address_of(self.server)}")
        elif path == "/state":
            chosen = parse_qs(query).get("row", [None])[0]
            state = state_of(self.server.view(), chosen, time.monotonic())
            self._send(HTTPStatus.OK, "application/json", json.dumps(state, allow_nan=False))
        elif path in _FILES:
            name, kind = _FILES[path]
            self._send(HTTPStatus.OK, kind, (files(__package__) / "page" / name).read_text("utf-8"))
        else:
            self._send(HTTPStatus.NOT_FOUND, "text/plain", "There is no such page.")

    def _send(self, status: HTTPStatus, kind: str, content: str) -> None:
        body = content.encode()
        self.send_response(status)
        own = {"Content-Type": f"{kind}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | own).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)

    def log_message(self, *_: Any) -> None:
        pass


def address_of(server: _Server) -> str:
    return f"http://{_HOST}:{server.server_address[1]}/"


def _listen(port: int | None) -> _Server:
    try:
        return _Server((_HOST, _USUAL_PORT if port is None else port), _Handler)
    except OSError as error:
        if port is None:
            return _Server((_HOST, 0), _Handler)
        raise OSError(f"Cannot serve on port {port} ({error}). Choose another --port.") from error


@contextmanager
def serving(view: Callable[[], View], port: int | None) -> Iterator[str]:
    """Yields the page's address."""
    with _listen(port) as server:
        server.view = view
        threading.Thread(target=server.serve_forever, args=(0.1,), daemon=True).start()
        try:
            yield address_of(server)
        finally:
            server.shutdown()
