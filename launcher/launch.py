"""Start SkyDIA from its Skyline tool folder, in an environment that is built on first use.

Standard library only. build.py uses `prepare_environment` too.
"""

import hashlib
import os
import subprocess
import sys
import venv
from collections.abc import Sequence
from pathlib import Path


def prepare_environment(folder: Path, pip_arguments: Sequence[str], inputs: Sequence[Path]) -> Path:
    """Make a virtual environment and install into it, unless it is up to date; return its Python.

    The stamp is written last, so an interrupted install is simply done again.
    """
    python = folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
    content = b"".join(path.read_bytes() for path in inputs)
    digest = hashlib.sha256(repr(pip_arguments).encode() + content).hexdigest()
    stamp = folder / "installed.txt"
    if not (python.exists() and stamp.exists() and stamp.read_text("ascii") == digest):
        stamp.unlink(missing_ok=True)
        print(f"Installing into {folder}. This takes a few minutes, once.", flush=True)
        venv.create(folder, with_pip=True, symlinks=os.name != "nt")
        pip = [str(python), "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
        if subprocess.call([*pip, *pip_arguments]):
            raise SystemExit("The install failed. Check the network connection and try again.")
        stamp.write_text(digest, "ascii")
    return python


def main() -> int:
    tool = Path(__file__).resolve().parent
    needs, pins = tool / "requirements.txt", tool / "constraints.txt"
    # Skyline deletes the tool folder on every upgrade, so the environment lives elsewhere.
    home = Path(os.environ.get("LOCALAPPDATA") or Path.home() / ".cache", "SkyDIA")
    folder = home / "python{}.{}".format(*sys.version_info[:2])
    python = prepare_environment(folder, ["-r", str(needs), "-c", str(pins)], [needs, pins])
    command = [str(python), "-u", "-X", "utf8", "-m", "skyline_tool", *sys.argv[1:]]
    return subprocess.call(command, env=os.environ | {"PYTHONPATH": str(tool)})


if __name__ == "__main__":
    sys.exit(main())
