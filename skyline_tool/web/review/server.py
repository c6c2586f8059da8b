"""The review's web server. It answers only this computer, and only the page that it opened.

Every address starts with a random token. The Host header is checked, since a foreign site can have
its own name resolved to loopback; and the Origin header, since any site can send a form here. The
only files that are served are those of the page.
"""

import logging
import secrets
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import flask
from pydantic import BaseModel, ValidationError
from waitress import wasyncore
from waitress.server import create_server
from werkzeug.exceptions import HTTPException

from skyline_tool.errors import InputError
from skyline_tool.web.review.actions import Action
from skyline_tool.web.review.session import Place, Session
from skyline_tool.web.review.updater import Updater

_HOST = "127.0.0.1"
_PAGE = Path(__file__).with_name("page")
_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}  # Windows' may be off
_TICK_S, _LAST_REPLY_S = 0.1, 0.3
_MAX_REQUEST_BYTES = 1 << 16
_HEADERS = {
    "Content-Security-Policy": "default-src 'none'; script-src 'self'; style-src 'self'; "
    "connect-src 'self'; img-src data:; base-uri 'none'; frame-ancestors 'none'",
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


class _Decide(BaseModel):
    place: Place
    action: Action


@dataclass
class Server:
    session: Session
    tables: Updater
    port: int = 0
    token: str = field(default_factory=lambda: secrets.token_urlsafe(32))
    is_finished: bool = False
    _used_s: float = field(default_factory=time.monotonic)

    @property
    def address(self) -> str:
        return f"http://{_HOST}:{self.port}/{self.token}/"

    def wait(self, idle_s: float) -> None:
        """Until the analyst has finished, or has left the page alone for so long."""
        while not self.is_finished and time.monotonic() - self._used_s < idle_s:
            self.tables.tick()
            time.sleep(_TICK_S)

    def app(self) -> flask.Flask:
        app = flask.Flask(__name__, static_folder=None)
        app.before_request(self._admit)
        app.after_request(_with_headers)
        app.register_error_handler(Exception, _as_error)
        for name, view in {"": _file, "<name>": _file, "status": self._status}.items():
            app.add_url_rule(f"/<token>/{name}", f"get {name}", view)
        posts = {"show": self._show, "decide": self._decide, "undo": self._undo}
        for name, post in (posts | {"finish": self._finish}).items():
            app.add_url_rule(f"/<token>/{name}", name, post, methods=["POST"])
        return app

    def _admit(self) -> None:
        request, host = flask.request, f"{_HOST}:{self.port}"
        origin = request.headers.get("Origin")
        is_ours = origin == f"http://{host}" or (origin is None and request.method == "GET")
        token = request.path.split("/")[1].encode(errors="replace")
        has_token = secrets.compare_digest(token, self.token.encode())
        if not (has_token and is_ours and request.headers.get("Host") == host):
            flask.abort(403, "Open the whole address that skydia review has printed.")
        if request.view_args:
            del request.view_args["token"]
        if request.method == "POST":  # an open page asks for the status even when nobody is there
            self._used_s = time.monotonic()

    def _status(self) -> Any:
        name = self.session.results.name
        return {"results": name, "tables": self.tables.state, "error": self.tables.error}

    def _show(self) -> Any:
        return self.session.show(Place.model_validate_json(flask.request.data))

    def _decide(self) -> Any:
        asked = _Decide.model_validate_json(flask.request.data)
        return self.session.act(asked.place, asked.action)

    def _undo(self) -> Any:
        return self.session.undo(Place.model_validate_json(flask.request.data))

    def _finish(self) -> Any:
        self.is_finished = True
        return {}


def _file(name: str = "index.html") -> flask.Response:
    if name not in {path.name for path in _PAGE.iterdir() if path.suffix in _TYPES}:
        flask.abort(404)
    return flask.Response((_PAGE / name).read_bytes(), mimetype=_TYPES[Path(name).suffix])


def _with_headers(response: flask.Response) -> flask.Response:
    response.headers.update(_HEADERS)
    return response


def _as_error(error: Exception) -> tuple[dict[str, str], int]:
    if isinstance(error, HTTPException):
        return {"error": error.description or error.name}, error.code or 400
    if isinstance(error, InputError):
        return {"error": str(error)}, 409
    if isinstance(error, ValidationError):
        return {"error": f"The request is not one of the page's: {error.errors()[0]['msg']}"}, 400
    flask.current_app.logger.exception("This is a fault in SkyDIA. Please report the text below.")
    return {"error": f"This is a fault in SkyDIA, please report it: {error!r}"}, 500


@contextmanager
def serving(session: Session, tables: Updater, port: int) -> Iterator[Server]:
    server, sockets = Server(session, tables), dict[int, Any]()
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)  # requests take turns by design
    try:
        listener = create_server(
            server.app(), sockets, host=_HOST, port=port, max_request_body_size=_MAX_REQUEST_BYTES
        )
    except OSError as error:
        cause = f"port {port} of {_HOST} cannot be used ({error.strerror})"
        raise InputError("Options", cause, "Give another, or leave --port out", "port") from None
    server.port, is_over = int(listener.effective_port), threading.Event()

    def serve() -> None:
        while not is_over.is_set():
            wasyncore.loop(_TICK_S, map=sockets, count=1)

    (thread := threading.Thread(target=serve, daemon=True)).start()
    try:
        yield server
        time.sleep(_LAST_REPLY_S)
    finally:
        listener.task_dispatcher.shutdown()
        is_over.set()
        thread.join()
        wasyncore.close_all(sockets)
