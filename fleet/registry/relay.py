"""A web server in front of MLflow's, which adds `relay.js` to its page and serves the spectra that it shows.

MLflow has no setting for its first view, and shows only pictures that are stored as files. Standing in front
of it needs nothing of its insides, and works for a server elsewhere too.
"""

import html
import os
import re
import threading
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager, suppress
from http import HTTPStatus
from http.client import HTTPConnection, HTTPException, HTTPSConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from socketserver import TCPServer
from typing import Any, Self, cast
from urllib.parse import SplitResult, unquote, urlsplit

from ..errors import FleetError, hide_passwords
from ..home import Home
from .spectrum import spectrum_of_run, spectrum_of_version

HOST = "127.0.0.1"

_SCRIPT = "/venom-fleet/relay.js"
_SPECTRUM = re.compile(r"/venom-fleet/spectrum/(?:runs/(\w+)|models/([^/]+)/versions/(\d{1,9}))")
# A page of another site can have its own name resolve to this machine, but cannot send one of these.
_OWN_HOST = re.compile(r"(127\.0\.0\.1|localhost|\[::1\])(:\d+)?")
_OF_ONE_CONNECTION = {
    "host",
    "connection",
    "keep-alive",
    "transfer-encoding",
    "accept-encoding",
    "date",
    "server",
}
_OF_THE_UNCHANGED_PAGE = {"content-length", "etag", "last-modified", "if-none-match", "if-modified-since"}
_TIMEOUT_S = 300


class Relay(ThreadingHTTPServer):
    request_queue_size = 128

    home: Home
    mlflow: SplitResult
    first_page: str

    @classmethod
    def bind(cls, home: Home, port: int) -> Self:
        try:
            relay = cls((HOST, port), _Handler)
        except OSError as error:
            cause = os.strerror(error.errno or 0)
            raise FleetError(f"Port {port} cannot be used ({cause}). Choose another with --port.") from None
        relay.home = home
        return relay

    def server_bind(self) -> None:
        """Without `HTTPServer`'s look-up of this machine's name, which can take half a minute."""
        TCPServer.server_bind(self)

    @property
    def url(self) -> str:
        return f"http://{HOST}:{self.server_address[1]}"

    @contextmanager
    def serving(self, mlflow_url: str, first_page: str) -> Iterator[None]:
        self.mlflow, self.first_page = urlsplit(mlflow_url), first_page
        threading.Thread(target=self.serve_forever, daemon=True).start()
        try:
            yield
        finally:
            self.shutdown()


class _Handler(BaseHTTPRequestHandler):
    @property
    def relay(self) -> Relay:
        return cast(Relay, self.server)

    def do_GET(self) -> None:
        with suppress(ConnectionError):  # The browser has left.
            if not _OWN_HOST.fullmatch(self.headers.get("Host", "")):
                self.send_error(HTTPStatus.FORBIDDEN, "Open this as 127.0.0.1 or localhost")
            elif self.path == _SCRIPT:
                script = Path(__file__).with_suffix(".js").read_bytes()
                self._reply(HTTPStatus.OK, {"Content-Type": "text/javascript"}, script)
            elif match := _SPECTRUM.fullmatch(self.path):
                self._spectrum(*match.groups())
            else:
                self._forward()

    do_HEAD = do_POST = do_PUT = do_PATCH = do_DELETE = do_GET

    def log_message(self, format: str, *args: Any) -> None:
        pass

    def _spectrum(self, run_id: str | None, model: str, version: str) -> None:
        try:
            with self.relay.home.session() as session:
                image = (
                    spectrum_of_run(session, run_id)
                    if run_id
                    else spectrum_of_version(session, unquote(model), int(version))
                )
        except FleetError as error:
            return self.send_error(HTTPStatus.INTERNAL_SERVER_ERROR, explain=hide_passwords(str(error)))
        self._reply(
            HTTPStatus.OK if image else HTTPStatus.NO_CONTENT, {"Content-Type": "image/png"}, image or b""
        )

    def _forward(self) -> None:
        """A password in the settings is not sent, or any user here could use it. The browser asks."""
        mlflow, is_page = self.relay.mlflow, self.command == "GET" and urlsplit(self.path).path == "/"
        dropped = _OF_ONE_CONNECTION | (_OF_THE_UNCHANGED_PAGE if is_page else set())
        headers = {name: value for name, value in self.headers.items() if name.lower() not in dropped}
        length = self.headers.get("Content-Length", "")
        body = self.rfile.read(int(length)) if length.isdecimal() else None
        kind = HTTPSConnection if mlflow.scheme == "https" else HTTPConnection
        try:
            with closing(kind(mlflow.netloc.rpartition("@")[2], timeout=_TIMEOUT_S)) as connection:
                connection.request(self.command, mlflow.path.rstrip("/") + self.path, body, headers)
                answer = connection.getresponse()
                content = answer.read()
        except (OSError, HTTPException) as error:
            return self.send_error(HTTPStatus.BAD_GATEWAY, explain=f"MLflow does not answer: {error}")
        if is_page:
            script = (
                f'<script src="{_SCRIPT}" data-first-page="{html.escape(self.relay.first_page)}"></script>'
            )
            content = content.replace(b"</head>", script.encode() + b"</head>", 1)
        self._reply(
            answer.status, {n: v for n, v in answer.getheaders() if n.lower() not in dropped}, content
        )

    def _reply(self, status: int, headers: Mapping[str, str], content: bytes) -> None:
        self.send_response(status)
        for header in headers.items():
            self.send_header(*header)
        self.end_headers()
        self.wfile.write(content)
