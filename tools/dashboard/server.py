"""Serves the page on loopback, to whoever holds the secret in its address."""

import json
import logging
import re
import secrets
import socket
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from http import HTTPStatus
from http.server import BaseHTTPRequestHandler
from pathlib import Path
from socketserver import ThreadingTCPServer
from typing import Any
from urllib.parse import parse_qsl

from scattermap.blocks import InputError, RunError
from scattermap.flowgraphs import Chain
from scattermap.tools.dashboard import controls
from scattermap.tools.dashboard.feed import Feed, View

MAX_CONNECTIONS = 64
MAX_BODY_BYTES = 4096
SILENCE_S = 10

# Any port will do, so that an SSH tunnel may use another.
_LOOPBACK = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d{1,5})?")
_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_HEADERS = {
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'self'; img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
}

log = logging.getLogger(__name__)


@contextmanager
def serve(chain: Chain, port: int = 0) -> Iterator[str]:
    """Serve the dashboard of `chain`, and yield its secret address. Port 0 takes a free one."""
    try:
        server = _Server(chain, port)
    except (OSError, OverflowError) as error:
        cause = getattr(error, "strerror", None) or error
        raise InputError(f"port {port}: cannot serve the dashboard: {cause}; 0 takes a free port") from None
    with server:
        threading.Thread(target=server.serve_forever, args=[0.2], name="dashboard", daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_address[1]}/{server.token}/"
        finally:
            server.feed.say_farewell()
            server.shutdown()


class _Server(ThreadingTCPServer):
    # On Windows this option would let two servers share a port.
    allow_reuse_address = sys.platform != "win32"
    daemon_threads = True
    request_queue_size = MAX_CONNECTIONS

    def __init__(self, chain: Chain, port: int) -> None:
        self.chain, self.feed = chain, Feed(chain)
        self.token = secrets.token_urlsafe(18)
        self.files = {path.name: path for path in Path(__file__).parent.iterdir() if path.suffix in _MEDIA}
        self._connections: set[socket.socket] = set()
        super().__init__(("127.0.0.1", port), _Handler)

    def verify_request(self, request: Any, client_address: Any) -> bool:
        self._connections.add(request)
        return len(self._connections) <= MAX_CONNECTIONS

    def close_request(self, request: Any) -> None:
        self._connections.discard(request)
        super().close_request(request)

    def handle_error(self, request: Any, client_address: Any) -> None:
        """A browser may go away at any moment."""
        if not isinstance(error := sys.exception(), OSError):
            log.warning("the dashboard could not answer: %r", error)


class _Handler(BaseHTTPRequestHandler):
    server: _Server
    timeout = SILENCE_S

    def do_GET(self) -> None:
        if (name := self._admitted()) is None:
            return
        if name == "state":
            self._send_state()
        elif path := self.server.files.get(name or "index.html"):
            self._send(HTTPStatus.OK, path.read_bytes(), _MEDIA[path.suffix])
        else:
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")

    def do_POST(self) -> None:
        if (name := self._admitted()) is None:
            return
        if name != "set":
            self._refuse(HTTPStatus.NOT_FOUND, "there is no such page")
            return
        try:
            change = controls.change(self.server.chain, *self._read_setting())
        except (InputError, RunError) as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
        else:
            self._send_json({"sweep": change.sweep})

    def log_message(self, format: str, *args: Any) -> None:
        """The request line holds the secret, and the terminal belongs to the run."""

    def _admitted(self) -> str | None:
        """The name that is asked for, or None after a refusal."""
        host = self.headers.get("Host", "").lower()
        token, slash, name = self.path.partition("?")[0].removeprefix("/").partition("/")
        if not _LOOPBACK.fullmatch(host) or self.headers.get("Origin") not in (None, f"http://{host}"):
            self._refuse(HTTPStatus.FORBIDDEN, "only the dashboard's own page is served")
        elif not secrets.compare_digest(token.encode(), self.server.token.encode()):
            self._refuse(HTTPStatus.FORBIDDEN, "open the whole address that `scattermap run` printed")
        elif not slash:
            self._send(HTTPStatus.TEMPORARY_REDIRECT, b"", "text/plain", Location=f"/{token}/")
        else:
            return name
        return None

    def _read_setting(self) -> tuple[str, Any]:
        if self.headers.get_content_type() == "application/json":
            try:
                length = int(self.headers.get("Content-Length", ""))
                body = json.loads(self.rfile.read(length)) if 0 < length <= MAX_BODY_BYTES else None
            except (ValueError, RecursionError):
                body = None
            match body:
                case {"key": str(key), "value": value}:
                    return key, value
        raise InputError(f"a change is a JSON object with key and value, of at most {MAX_BODY_BYTES} bytes")

    def _send_state(self) -> None:
        try:
            view = View.parse(dict(parse_qsl(self.path.partition("?")[2])))
        except InputError as error:
            self._refuse(HTTPStatus.BAD_REQUEST, str(error))
            return
        with self.server.feed.next_state(view) as state:
            self._send_json(state)

    def _refuse(self, status: HTTPStatus, cause: str) -> None:
        self._send(status, cause.encode(errors="replace"), "text/plain")

    def _send_json(self, value: dict[str, Any]) -> None:
        self._send(HTTPStatus.OK, json.dumps(value, separators=(",", ":")).encode(), "application/json")

    def _send(self, status: HTTPStatus, body: bytes, media: str, **more: str) -> None:
        self.send_response(status)
        described = {"Content-Type": f"{media}; charset=utf-8", "Content-Length": str(len(body))}
        for name, value in (_HEADERS | described | more).items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body)
