"""Write the zip that Skyline installs. Needs only Python and pip."""

import email
import re
import subprocess
import sys
import tempfile
import tomllib
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from importlib.util import find_spec
from pathlib import Path, PurePosixPath

from skyline_tool import __version__  # which needs only the standard library

ROOT = Path(__file__).resolve().parent.parent
PINS = ROOT / "constraints.txt"
DEFAULT_PYTHON = "3.13"
_WINDOWS = {
    "os_name": "nt",
    "sys_platform": "win32",
    "platform_system": "Windows",
    "platform_machine": "AMD64",
}


def write_zip(path: Path) -> None:
    _write(path, {}, PINS)


def write_offline_zip(
    path: Path, embeddable: Path | None = None, version: str | None = None, pins: Path = PINS
) -> None:
    """With the Windows wheels for one version of Python, and that Python if it is given."""
    python, own_version = _read_embeddable(embeddable) if embeddable else ({}, None)
    if version and own_version and version != own_version:
        raise SystemExit(f"{embeddable} holds Python {own_version}, not {version}.")
    version = version or own_version or DEFAULT_PYTHON
    with tempfile.TemporaryDirectory() as folder:
        _download_wheels([*_requirements(), "pip"], version, pins, Path(folder))
        wheels = {f"wheels/{wheel.name}": wheel for wheel in Path(folder).iterdir()}
        extras: dict[str, Path | bytes] = {
            **python,
            **wheels,
            "wheels/python.txt": version.encode(),
        }
        _write(path, extras, pins, version)


def _write(path: Path, extras: dict[str, Path | bytes], pins: Path, version: str = "") -> None:
    script = (ROOT / "launcher/skydia.cmd").read_text("ascii")
    if version:
        script = re.sub(r'(?<=set "VERSIONS=)[^"]+', version, script)
    info = (ROOT / "tool-inf/info.properties").read_bytes()
    contents: dict[str, Path | bytes] = {
        **{file.relative_to(ROOT).as_posix(): file for file in _shipped_files()},
        "tool-inf/info.properties": info.replace(b"@VERSION@", __version__.encode()),
        **_manual(),
        "launch.py": ROOT / "launcher/launch.py",
        "skydia.cmd": script.replace("\n", "\r\n").encode(),  # cmd misreads labels otherwise
        "requirements.txt": "".join(f"{line}\n" for line in _requirements()).encode(),
        "constraints.txt": pins,
        **extras,
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    with zipfile.ZipFile(unfinished, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in sorted(contents.items()):
            if isinstance(content, bytes):
                archive.writestr(name, content)
            else:
                archive.write(content, name, zipfile.ZIP_STORED if name.endswith(".whl") else None)
    unfinished.replace(path)


def _shipped_files() -> Iterator[Path]:
    for pattern in ("README.md", "CONTRIBUTING.md", "CITATION.cff", "LICENSE*"):
        yield from ROOT.glob(pattern)
    for folder in ("dia_plugins", "skyline_tool", "docs", "tool-inf"):
        for file in (ROOT / folder).rglob("*"):
            parts = file.relative_to(ROOT).parts
            if file.is_file() and not any(p.startswith((".", "__pycache__")) for p in parts):
                yield file


def _manual() -> dict[str, bytes]:
    with tempfile.TemporaryDirectory() as folder, _markdown_importable():
        from skyline_tool.skyline.manual import SHIPPED, write_manual

        write_manual(Path(folder))
        files = (file for file in Path(folder).rglob("*") if file.is_file())
        return {f"{SHIPPED}/{f.relative_to(folder).as_posix()}": f.read_bytes() for f in files}


@contextmanager
def _markdown_importable() -> Iterator[None]:
    """The manual needs markdown-it, which is pure Python: this one's, .venv's, or a download."""
    with tempfile.TemporaryDirectory() as folder:
        in_venv = ROOT / ".venv/Lib/site-packages", *ROOT.glob(".venv/lib/*/site-packages")
        before = sys.path[:]
        sys.path += map(str, in_venv)
        if not find_spec("markdown_it"):
            pip = [sys.executable, "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
            if subprocess.call([*pip, f"--target={folder}", f"-c{PINS}", "markdown-it-py"]):
                raise SystemExit("The manual needs markdown-it-py. Check the network connection.")
            sys.path.append(folder)
        try:
            yield
        finally:
            sys.path[:] = before


def _requirements() -> list[str]:
    return tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["dependencies"]


def _read_embeddable(path: Path) -> tuple[dict[str, bytes], str]:
    """Its files under python/, and its version."""
    try:
        with zipfile.ZipFile(path) as archive:
            names = [name for name in archive.namelist() if not name.endswith("/")]
            marker = next(filter(None, map(re.compile(r"(.*)python3(\d+)\._pth").match, names)))
            files = {
                PurePosixPath("python", name.removeprefix(marker[1])).as_posix(): archive.read(name)
                for name in names
                if name.startswith(marker[1])
            }
    except (OSError, zipfile.BadZipFile, StopIteration):
        raise SystemExit(
            f'{path} is not an embeddable Python. Take the "Windows embeddable package (64-bit)" '
            "from https://www.python.org/downloads/windows/"
        ) from None
    return files, f"3.{marker[2]}"


def _download_wheels(wanted: Sequence[str], version: str, pins: Path, folder: Path) -> None:
    """pip would follow the dependencies of the system that it runs on, so we follow Windows'."""
    from pip._vendor.packaging.requirements import Requirement
    from pip._vendor.packaging.utils import canonicalize_name

    system = _WINDOWS | {"python_version": version, "python_full_version": f"{version}.0"}
    pip = [sys.executable, "-m", "pip", "download", "--quiet", "--no-deps", "--only-binary=:all:"]
    pip += ["--platform=win_amd64", f"--python-version={version}", f"-c{pins}", f"-d{folder}"]
    seen: set[tuple[str, str]] = set()
    waiting = [(line, "") for line in wanted]  # a requirement, and the extra that its owner has
    while waiting:
        fresh, lines = set(), []
        for line, extra in waiting:
            need = Requirement(line)
            if need.marker is None or need.marker.evaluate(system | {"extra": extra}):
                keys = {(str(canonicalize_name(need.name)), one) for one in ("", *need.extras)}
                if keys - seen:
                    fresh |= keys - seen
                    lines.append(f"{need.name}{need.specifier}")
        if lines:
            print(f"Downloading {len(fresh)} packages for Python {version}", flush=True)
            if subprocess.call([*pip, *lines]):
                raise SystemExit(f"Not every package could be had for Python {version} on Windows.")
        seen |= fresh
        wheels = {str(canonicalize_name(w.name.split("-")[0])): w for w in folder.iterdir()}
        waiting = [(line, extra) for name, extra in fresh for line in _needs_of(wheels[name])]


def _needs_of(wheel: Path) -> list[str]:
    with zipfile.ZipFile(wheel) as archive:
        name = next(n for n in archive.namelist() if re.fullmatch(r"[^/]+-info/METADATA", n))
        return email.message_from_bytes(archive.read(name)).get_all("Requires-Dist", [])
