"""JSON-RPC over the named pipe of a running Skyline."""

import json
import sys
import time
from contextlib import suppress
from dataclasses import dataclass
from multiprocessing.connection import Client
from pathlib import Path
from typing import Any

from skyline_tool.errors import InputError

_PREFIX = "SkylineMcpJson-"
_FIRST_WAIT_S = 2.0  # Skyline starts its service as it starts the tool
_NEXT_WAIT_S = 30.0  # between two clients the pipe does not exist


@dataclass(frozen=True)
class Pipe:
    name: str

    def call(self, method: str, *parameters: object, wait_s: float = _NEXT_WAIT_S) -> Any:
        """One connection for each call, as Skyline expects. A large import may take any time."""
        request = {"jsonrpc": "2.0", "id": 1, "method": method, "params": parameters}
        try:
            with _connect(address(self.name), wait_s) as connection:
                connection.send_bytes(json.dumps(request).encode())
                reply = json.loads(connection.recv_bytes())
            if "error" not in reply and reply["jsonrpc"] == "2.0":
                return reply["result"]
            cause = f"refused {method}: {reply['error']['message'].rstrip('.')}"
        except (OSError, EOFError):
            cause = f"did not answer {method}"
        except (ValueError, KeyError, TypeError):
            cause = f"answered {method} in a form that is not JSON-RPC 2.0"
        raise InputError("Skyline", cause, "Check that it is open and shows no dialog")


def answering_pipes(connection: str | None) -> dict[Pipe, Path | None]:
    """Each Skyline that answers, with its document. `connection` is $(SkylineConnection)."""
    if connection:
        names = [_PREFIX + connection.removeprefix(_PREFIX).replace("-", "")]
    else:
        names = _announced_names()
    found = {}
    for pipe in map(Pipe, names):
        with suppress(InputError):
            path = pipe.call("GetDocumentPath", wait_s=_FIRST_WAIT_S if connection else 0.2)
            found[pipe] = Path(path) if path else None
    return found


def address(name: str) -> str:
    if sys.platform != "win32":
        raise OSError("only Windows has named pipes")
    return rf"\\.\pipe\{name}"


def _connect(place: str, wait_s: float) -> Any:
    deadline = time.monotonic() + wait_s
    while True:
        try:
            return Client(place)
        except FileNotFoundError:
            if time.monotonic() > deadline:
                raise
            time.sleep(0.05)


def _announced_names() -> list[str]:
    """A Skyline that has crashed leaves its file behind. The legacy pipe must never get JSON."""
    names = set()
    for path in (Path.home() / ".skyline-mcp").glob("connection-*.json"):
        with suppress(OSError, ValueError, KeyError, TypeError):
            names.add(str(json.loads(path.read_text("utf-8-sig"))["pipe_name"]))
    return sorted(name for name in names if name.startswith(_PREFIX))
