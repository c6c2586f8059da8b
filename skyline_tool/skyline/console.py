"""SkylineCmd: where it is, how it is run, and what its text means."""

import os
import re
import shutil
import subprocess
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from skyline_tool.errors import InputError

_NAME = "SkylineCmd.exe"
_START_WAIT_S = 60
# In English, Japanese and Chinese, perhaps after time stamps that end in tabs
_ERROR = "(?:Error:|エラー[:\uff1a]|错误[:\uff1a])"
_WARNING = "(?:Warning:|警告[:\uff1a])"
_STAMPS = re.compile(r"^\[[\d/ :]+\]\t(\d+\t)*")
_CAUSE_LINES = 4


class Said(NamedTuple):
    errors: str
    warnings: list[str]


def understand(text: str) -> Said:
    """Skyline stops at an error, so the lines after one are its cause."""
    lines = [_STAMPS.sub("", line) for line in text.splitlines() if line.strip()]
    errors, warnings, cause_lines = [], [], 0
    for line in lines:
        if found := re.search(f"(?:^|\t){_WARNING}(.*)", line):
            warnings.append(found[1].strip())
        elif found := re.search(f"(?:^|\t){_ERROR}(.*)", line):
            errors.append(found[1].strip())
            cause_lines = _CAUSE_LINES
        elif cause_lines and line.strip() != "Exiting...":
            errors.append(line.strip())
            cause_lines -= 1
    return Said(" ".join(errors).rstrip("."), warnings)


def run_skyline_cmd(program: Path, argument: str, wait_s: float | None = None) -> tuple[int, str]:
    """Its exit code and its text."""
    try:
        done = subprocess.run(
            [program, argument],
            stdin=subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            timeout=wait_s,
        )
    except (OSError, subprocess.TimeoutExpired) as error:
        cause = f"cannot be started ({getattr(error, 'strerror', 'it does not answer')})"
        raise InputError(program, cause, f"Give {_NAME} with --skyline-cmd") from None
    try:
        return done.returncode, done.stdout.decode()
    except UnicodeDecodeError:
        return done.returncode, done.stdout.decode(
            "oem" if os.name == "nt" else "latin-1", "replace"
        )


def find_skyline_cmd() -> Path | None:
    return next(filter(_starts, _places()), None)


def _places() -> Iterator[Path]:
    """Best is the Skyline that this tool is installed in: <Skyline>/Tools/SkyDIA."""
    yield from (folder / _NAME for folder in Path(__file__).resolve().parents)
    if on_path := shutil.which("SkylineCmd"):
        yield Path(on_path)
    if programs := os.environ.get("PROGRAMFILES"):
        yield from (Path(programs, edition, _NAME) for edition in ("Skyline", "Skyline-daily"))
    if local := os.environ.get("LOCALAPPDATA"):  # where the web installer puts it
        installed = Path(local, "Apps/2.0").glob(f"*/*/*/{_NAME}")
        yield from sorted(installed, key=lambda path: path.stat().st_mtime, reverse=True)


def _starts(program: Path) -> bool:
    """The web installer leaves copies with no Skyline beside them, which could open a dialog."""
    beside = (program.with_name(f"{edition}.exe") for edition in ("Skyline", "Skyline-daily"))
    if not program.is_file() or (
        program.suffix.lower() == ".exe" and not any(map(Path.exists, beside))
    ):
        return False
    try:
        return run_skyline_cmd(program, "--version", _START_WAIT_S)[0] == 0
    except InputError:
        return False
