"""python build.py demo | test | zip

demo   make .venv, install SkyDIA, and curate a simulated study
test   make .venv, install SkyDIA and its checks, and run ruff, mypy, the import check and pytest
zip    write dist/SkyDIA.zip, which Skyline installs

Needs only Python 3.11 or newer. Further arguments go to `skydia demo` or to pytest.
"""

import subprocess
import sys
import zipfile
from pathlib import Path

from launcher.launch import prepare_environment

ROOT = Path(__file__).resolve().parent


def install() -> Path:
    """One environment serves the demo and the tests. Returns its folder of commands."""
    project, pins = ROOT / "pyproject.toml", ROOT / "constraints.txt"
    arguments = ["-e", f"{ROOT}[dev]", "-c", str(pins)]
    return prepare_environment(ROOT / ".venv", arguments, [project, pins]).parent


def demo(arguments: list[str]) -> int:
    return subprocess.call([install() / "skydia", "demo", *arguments])


def test(arguments: list[str]) -> int:
    commands = install()
    checks = ["ruff", "check"], ["ruff", "format", "--check"], ["mypy"], ["lint-imports"]
    for name, *words in (*checks, ["pytest", *arguments]):
        print("==", name, *words, flush=True)
        if code := subprocess.call([commands / name, *words], cwd=ROOT):
            return code
    return 0


def write_zip(path: Path) -> None:
    import tomllib

    from skyline_tool import __version__  # which needs only the standard library

    project = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]
    sources = [
        file for name in ("dia_plugins", "skyline_tool") for file in (ROOT / name).rglob("*.py")
    ]
    manuals = [ROOT / "README.md", *(ROOT / "docs").glob("*.md")]
    path.parent.mkdir(parents=True, exist_ok=True)
    unfinished = path.with_suffix(".part")
    with zipfile.ZipFile(unfinished, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted([*sources, *manuals, ROOT / "constraints.txt"]):
            archive.write(file, file.relative_to(ROOT).as_posix())
        for file in sorted((ROOT / "tool-inf").iterdir()):
            text = file.read_text("ascii").replace("@VERSION@", __version__)
            archive.writestr(f"tool-inf/{file.name}", text)
        archive.write(ROOT / "launcher/launch.py", "launch.py")
        script = (ROOT / "launcher/skydia.cmd").read_text("ascii")
        archive.writestr(
            "skydia.cmd", script.replace("\n", "\r\n")
        )  # cmd misreads labels otherwise
        archive.writestr("requirements.txt", "\n".join(project["dependencies"]) + "\n")
    unfinished.replace(path)


def main(arguments: list[str]) -> int:
    if sys.version_info < (3, 11):  # noqa: UP036 (this file is run by whatever Python is at hand)
        raise SystemExit("SkyDIA needs Python 3.11 or newer: https://www.python.org/downloads/")
    if arguments == ["zip"]:
        write_zip(ROOT / "dist/SkyDIA.zip")
        print(f"Wrote {ROOT / 'dist/SkyDIA.zip'}")
        return 0
    if arguments and arguments[0] in ("demo", "test"):
        return (demo if arguments[0] == "demo" else test)(arguments[1:])
    print(__doc__)
    return 0 if arguments in (["-h"], ["--help"]) else 2


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
