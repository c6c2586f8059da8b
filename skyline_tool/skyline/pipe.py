"""The two named pipes of a running Skyline: JSON-RPC in daily builds, and the legacy one in all."""

import json
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Client
from pathlib import Path
from typing import Any

from skyline_tool.errors import InputError
from skyline_tool.skyline import nrbf

_PREFIX = "SkylineMcpJson-"
_FIRST_WAIT_S = 2.0  # Skyline starts its services as it starts the tool
_GLANCE_S = 0.3
_NEXT_WAIT_S = 30.0  # between two clients a pipe does not exist
_MAX_REPLY_BYTES = 512 << 20
_MAX_CAUSES = 5
_CHECK_SKYLINE = "Check that it is open and shows no dialog"


@dataclass(frozen=True)
class JsonPipe:
    name: str

    def call(self, method: str, *parameters: object, wait_s: float = _NEXT_WAIT_S) -> Any:
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
        message = _exchange(self.name, method, json.dumps(request).encode(), wait_s)
        try:
            reply = json.loads(message)
            if "error" not in reply and reply["jsonrpc"] == "2.0":
                return reply["result"]
            cause = f"refused {method}: {reply['error']['message'].rstrip('.')}"
        except (ValueError, KeyError, TypeError):
            cause = f"answered {method} in a form that is not JSON-RPC 2.0"
        raise InputError("Skyline", cause, _CHECK_SKYLINE)


@dataclass(frozen=True)
class LegacyPipe:
    name: str

    def call(self, method: str, *arguments: str, wait_s: float = _NEXT_WAIT_S) -> Any:
        message = _exchange(self.name, method, nrbf.encode_call(method, arguments), wait_s)
        try:
            reply = nrbf.decode(message)
            if reply["Exception"] is None:
                return reply["ReturnValue"]
            cause = f"refused {method}: {_causes(reply['Exception'])}"
        except (ValueError, KeyError, TypeError):
            cause = f"answered {method} in a form that SkyDIA cannot read"
        raise InputError("Skyline", cause, _CHECK_SKYLINE)


def answering_pipes(connection: str | None) -> dict[JsonPipe | LegacyPipe, Path | None]:
    """Each pipe that answers, with its document. `connection` is $(SkylineConnection).

    Without it only the JSON pipes can be found. With it, the JSON pipe comes first.
    """
    if not connection:
        return _answers(*map(JsonPipe, _announced_names()), wait_s=_GLANCE_S)
    json_pipe = JsonPipe(_PREFIX + connection.removeprefix(_PREFIX).replace("-", ""))
    if connection.startswith(_PREFIX):
        return _answers(json_pipe, wait_s=_FIRST_WAIT_S)
    legacy = _answers(LegacyPipe(connection), wait_s=_FIRST_WAIT_S)
    return _answers(json_pipe, wait_s=_GLANCE_S) | legacy


def address(name: str) -> str:
    if sys.platform != "win32":
        raise OSError("only Windows has named pipes")
    return rf"\\.\pipe\{name}"


def _answers(
    *pipes: JsonPipe | LegacyPipe, wait_s: float
) -> dict[JsonPipe | LegacyPipe, Path | None]:
    found = {}
    for pipe in pipes:
        with suppress(InputError, TypeError):
            path = pipe.call("GetDocumentPath", wait_s=wait_s)
            found[pipe] = Path(path) if path else None
    return found


def _exchange(name: str, method: str, message: bytes, wait_s: float) -> bytes:
    """One connection for each call, as Skyline expects. A large import may take any time."""
    try:
        with _connect(address(name), wait_s) as connection:
            connection.send_bytes(message)
            return bytes(connection.recv_bytes(_MAX_REPLY_BYTES))
    except (OSError, EOFError):
        cause = f"did not answer {method}, or sent over {_MAX_REPLY_BYTES >> 20} MB"
        raise InputError("Skyline", cause, _CHECK_SKYLINE) from None


def _connect(place: str, wait_s: float) -> Any:
    deadline = time.monotonic() + wait_s
    while True:
        try:
            return Client(place)
        except FileNotFoundError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def _causes(exception: Any) -> str:
    """Without the wrapper that .NET puts round whatever a remote call throws."""
    causes = []
    for _ in range(_MAX_CAUSES):
        if exception is None:
            break
        if exception["ClassName"] != "System.Reflection.TargetInvocationException":
            causes.append(str.rstrip(exception["Message"] or exception["ClassName"], "."))
        exception = exception["InnerException"]
    return ": ".join(causes)


def _announced_names() -> list[str]:
    """A Skyline that has crashed leaves its file behind. The legacy pipe must never get JSON."""
    names = set()
    for path in (Path.home() / ".skyline-mcp").glob("connection-*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            names.add(str(json.loads(path.read_text("utf-8-sig"))["pipe_name"]))
    return sorted(name for name in names if name.startswith(_PREFIX))
