"""`python build.py wheel`: the last commit installs in every way, and runs outside the checkout."""

import os
import subprocess
import sys
import venv
import zipfile
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parent.parent


def run(*words, cwd, **variables):
    environment = {name: value for name, value in os.environ.items() if name != "PYTHONPATH"}
    done = subprocess.run(
        words, cwd=cwd, env=environment | variables, capture_output=True, encoding="utf-8"
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.fixture(scope="module")
def clone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("clone")
    run("git", "clone", "--quiet", ROOT, folder, cwd=folder)
    return folder


@pytest.fixture(scope="module")
def commands(tmp_path_factory):
    """One empty environment serves both installs, since the packages take a gigabyte."""
    folder = tmp_path_factory.mktemp("environment")
    venv.create(folder, with_pip=True, symlinks=os.name != "nt")
    return folder / ("Scripts" if os.name == "nt" else "bin")


@pytest.mark.parametrize("source", ["wheel", "git URL"])
def test_the_demo_runs(source, clone, commands, tmp_path):
    pip = commands / "python", "-m", "pip", "--quiet"
    package = f"git+{clone.as_uri()}"
    if source == "wheel":
        run(*pip, "wheel", "--no-deps", clone, cwd=tmp_path)
        (package,) = tmp_path.glob("skydia-*.whl")
    run(*pip, "uninstall", "--yes", "skydia", cwd=tmp_path)
    run(*pip, "install", "--no-compile", package, "-c", clone / "constraints.txt", cwd=tmp_path)
    assert "Peaks in the wrong place" in run(commands / "skydia", "demo", cwd=tmp_path)
    assert (tmp_path / "skydia_demo/results/report.html").is_file()


def test_the_small_zip_downloads_its_packages(clone, tmp_path):
    run(sys.executable, "-S", "build.py", "zip", cwd=clone)
    with zipfile.ZipFile(clone / "dist/SkyDIA.zip") as archive:
        archive.extractall(tmp_path / "tool")
    launch = sys.executable, "-I", "-S", tmp_path / "tool/launch.py"
    text = run(*launch, "settings", cwd=tmp_path, LOCALAPPDATA=str(tmp_path))
    assert ": torch" in text and "The install is complete" in text
    assert (tmp_path / "skydia.toml").is_file()
