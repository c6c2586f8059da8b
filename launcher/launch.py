"""Start SkyDIA from its Skyline tool folder, with pinned packages that are installed on first use.

Standard library only. The packages go into a plain folder: an embeddable Python has no `venv`.
The install also compiles the inner loops, so that no analysis waits for that.
"""

import hashlib
import os
import re
import shutil
import site
import subprocess
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

TOOL = Path(__file__).resolve().parent
NEEDS, PINS, WHEELS = TOOL / "requirements.txt", TOOL / "constraints.txt", TOOL / "wheels"
VERSION = "{}.{}".format(*sys.version_info[:2])
STAMP = "installed.txt"
_CODE = "dia_plugins", "skyline_tool"
_UNUSED_DAYS = 30
_COMPILE = "--compile-loops"  # makes this script the process that compiles
_STEP_LINE = "  step "
_PACKAGE_LINE = re.compile(r"Collecting ([\w.-]+)|Processing .*?(\w+)-[^\\/]*\.whl")
# An embeddable Python ignores PYTHONPATH, so pip's own wheel is put on the path from inside.
_PIP_FROM_WHEEL = (
    "import runpy, sys; sys.path.insert(0, sys.argv.pop(1)); "
    "runpy.run_module('pip', run_name='__main__')"
)


def main() -> None:
    folder, is_compiler = packages_folder(), sys.argv[1:] == [_COMPILE]
    loops = loops_folder(folder)
    os.environ["NUMBA_CACHE_DIR"] = str(loops)  # workers inherit this, and the path below
    if not is_compiler:
        with _inputs_held():
            try:
                prepare(folder)
            except OSError as error:
                remedy = "Free some space and try again."
                _fail(f"SkyDIA cannot install into {folder} ({error}). {remedy}")
            prepare_loops(loops)
    sys.path.insert(0, str(TOOL))
    site.addsitedir(str(folder))
    if is_compiler:
        from skyline_tool.commands.warm_up import warm_up

        warm_up()
    else:
        from skyline_tool.cli import main as skydia

        skydia()


def packages_folder() -> Path:
    """Skyline deletes the tool folder on every upgrade, so the packages live elsewhere."""
    digest = hashlib.sha256(NEEDS.read_bytes() + PINS.read_bytes()).hexdigest()[:8]
    home = os.environ.get("LOCALAPPDATA") or Path.home() / ".cache"
    return Path(home, "SkyDIA", f"py{VERSION}-{digest}")


def loops_folder(packages: Path) -> Path:
    """Numba's cache, beside the packages since the tool folder may be read-only.

    Each version of the code gets its own: Numba misses a change to a loop that another file calls.
    """
    sources = sorted(file for part in _CODE for file in (TOOL / part).rglob("*.py"))
    digest = hashlib.sha256(os.fsencode(TOOL))  # Numba files a loop under the path of its source
    for file in sources:
        digest.update(file.read_bytes())
    return packages.with_name(f"{packages.name}-loops-{digest.hexdigest()[:8]}")


def prepare(folder: Path) -> None:
    """The stamp is written last, so an install that was interrupted is done again."""
    if not _is_whole(folder):
        folder.parent.mkdir(parents=True, exist_ok=True)
        with _lock(folder.parent / "install.lock"):
            if not _is_whole(folder):
                _install(folder)
                _remove_unused(folder.parent)
    with suppress(OSError):
        (folder / STAMP).touch()


def prepare_loops(folder: Path) -> None:
    """Whatever goes wrong here, the tools work: they compile what they miss when they need it."""
    try:
        if not (folder / STAMP).exists():
            with _lock(folder.parent / "install.lock"):
                if not (folder / STAMP).exists():
                    _compile(folder)
                    _remove_unused(folder.parent)
        (folder / STAMP).touch()
    except OSError as error:
        print(f"SkyDIA cannot keep its compiled loops in {folder} ({error}), and goes on without.")


def _compile(folder: Path) -> None:
    """In another process, which may crash. A failure is stamped too, or every start would wait."""
    shutil.rmtree(folder, ignore_errors=True)  # an interrupted compile may have left half a file
    folder.mkdir(exist_ok=True)
    print("Compiling SkyDIA's inner loops for this computer. This takes a few minutes, once.")
    log = folder.parent / "compile.log"
    command = [sys.executable, "-I", "-S", "-u", "-X", "utf8", str(TOOL / "launch.py"), _COMPILE]
    if _run_with_progress(command, log):
        print(f"Compiling failed, so the first analysis will do it. The details are in {log}.")
        shutil.rmtree(folder, ignore_errors=True)
        folder.mkdir(exist_ok=True)
    else:
        print("SkyDIA is ready.")
    (folder / STAMP).touch()


def _is_whole(folder: Path) -> bool:
    try:
        names = (folder / STAMP).read_text("utf-8").splitlines()
    except (OSError, UnicodeError):
        return False
    return bool(names) and {path.name for path in folder.iterdir()} >= set(names)


def _install(folder: Path) -> None:
    source = _package_source()
    if folder.exists():
        print("The last install is incomplete, so SkyDIA repairs it.")
        (folder / STAMP).unlink(missing_ok=True)
        shutil.rmtree(folder)
    folder.mkdir()
    print(f"Installing SkyDIA's packages into {folder}. This takes a few minutes, once.")
    options = "--only-binary=:all: --no-compile --no-user --no-input --progress-bar=off"
    command = [*_pip(), "install", *options.split(), "--disable-pip-version-check", *source]
    command += ["--target", str(folder), "-r", str(NEEDS), "-c", str(PINS)]
    log = folder.parent / "install.log"
    if _run_with_progress(command, log):
        _fail(f"The install failed. {_advice(log.read_text('utf-8'))} The details are in {log}.")
    names = sorted(path.name for path in folder.iterdir() if path.name != "__pycache__")
    (folder / STAMP).write_text("\n".join(names), "utf-8")
    print("The install is complete.")


def _package_source() -> list[str]:
    if not WHEELS.is_dir():
        return []
    if (wanted := (WHEELS / "python.txt").read_text("ascii")) != VERSION:
        _fail(f"This offline SkyDIA needs Python {wanted}, and found {VERSION}. Install {wanted}.")
    return ["--no-index", "--find-links", WHEELS.as_uri()]


def _pip() -> list[str]:
    python = [sys.executable, "-u", "-X", "utf8"]
    for wheel in WHEELS.glob("pip-*.whl"):
        return [*python, "-c", _PIP_FROM_WHEEL, str(wheel)]
    return [*python, "-m", "pip"]


def _run_with_progress(command: list[str], log: Path) -> int:
    """Skyline's Immediate Window cannot redraw, so progress is a line for each package or step."""
    streams = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with (
        log.open("w", encoding="utf-8") as file,
        subprocess.Popen(command, encoding="utf-8", errors="replace", **streams) as child,  # type: ignore[call-overload]
    ):
        count = 0
        for line in child.stdout:
            file.write(line)
            if found := _PACKAGE_LINE.match(line):
                count += 1
                print(f"  package {count}: {found[1] or found[2]}")
            elif line.startswith("Installing collected"):
                print(f"  unpacking {count} packages, which is the longest step")
            elif line.startswith(_STEP_LINE):
                print(line, end="")
    return child.returncode


def _advice(log: str) -> str:
    if "No module named pip" in log:
        return f"{sys.executable} has no pip: install Python again with its default options."
    if "No space left" in log or "Errno 28" in log:
        return "The disk is full: free 3 GB and try again."
    if re.search("Retrying|ProxyError|SSLError|timed out", log):
        return "Check the network connection and try again, or use the offline zip."
    if sys.version_info >= (3, 14):
        return f"Not all packages may exist for Python {VERSION}: install Python 3.13 beside it."
    return "Try again, or use the offline zip."


def _remove_unused(home: Path) -> None:
    """Each set of packages takes a gigabyte, but another Skyline may still use an older one.

    Compiled loops go in the same way.
    """
    for stamp in home.glob(f"py*/{STAMP}"):
        with suppress(OSError):
            if time.time() - stamp.stat().st_mtime > _UNUSED_DAYS * 86400:
                stamp.unlink()
                shutil.rmtree(stamp.parent)


@contextmanager
def _inputs_held() -> Iterator[None]:
    """Skyline may delete its temporary report, but Windows keeps a file that is open."""
    with ExitStack() as stack:
        for argument in sys.argv[1:]:
            with suppress(OSError):
                if argument.endswith(".csv"):
                    stack.enter_context(Path(argument).open("rb"))
        yield


@contextmanager
def _lock(path: Path) -> Iterator[None]:
    """One install at a time. The system releases the lock if its holder dies."""
    with path.open("wb") as file:
        if not _try_lock(file.fileno()):
            print("Waiting for the install that another menu item started.")
            while not _try_lock(file.fileno()):
                time.sleep(0.5)
        yield


def _try_lock(descriptor: int) -> bool:
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except (BlockingIOError, PermissionError):
        return False
    return True


def _fail(message: str) -> None:
    print(f"Error: {message}", file=sys.stderr)
    sys.exit(2)


if __name__ == "__main__":
    main()
