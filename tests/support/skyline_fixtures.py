"""Fixtures that start the stand-ins for a running Skyline and for SkylineCmd."""

import json
import os
import sys
import tempfile
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest
from skyline_pipes import Window
from skyline_stand_in import Document, Skyline

from skyline_tool.skyline import pipe


@pytest.fixture
def open_window(tmp_path, monkeypatch):
    """Only these stand-ins can be found. Without Windows, a socket takes a pipe's place."""
    monkeypatch.setattr(Path, "home", lambda: tmp_path)
    monkeypatch.setattr(pipe, "_GLANCE_S", 0)
    with ExitStack() as stack:
        if os.name != "nt":
            sockets = stack.enter_context(tempfile.TemporaryDirectory())
            monkeypatch.setattr(pipe, "address", lambda name: f"{sockets}/{name}")

        def start(table, name="study.sky", **options):
            skyline = Skyline({}, Document.from_report(table, german=True))
            window = Window(skyline, name and tmp_path / name, str(uuid.uuid4()), **options)
            if window.has_json:
                announce(tmp_path, window.json_name)
            return stack.enter_context(window.serving(pipe.address))

        yield start


def announce(home, name):
    (home / ".skyline-mcp").mkdir(exist_ok=True)
    (home / f".skyline-mcp/connection-{name}.json").write_text(json.dumps({"pipe_name": name}))


@pytest.fixture
def skyline_cmd(tmp_path):
    return write_skyline_cmd(tmp_path)


def write_skyline_cmd(folder, statement="s.skyline_cmd()"):
    script = f"import sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); "
    script += f"import skyline_stand_in as s; {statement}"
    if os.name == "nt":
        (path := folder / "SkylineCmd.cmd").write_text(f'@"{sys.executable}" -c "{script}" %*')
    else:
        (path := folder / "SkylineCmd").write_text(f"#!{sys.executable}\n{script}")
        path.chmod(0o755)
    return path
