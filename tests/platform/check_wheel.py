"""`python build.py wheel`: the last commit installs in every way, and runs outside the checkout."""

import os
import subprocess
import sys
import venv
import zipfile
from functools import partial
from pathlib import Path

import pytest

ROOT = Path(__file__).resolve().parents[2]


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
    assert list(commands.parent.glob("**/site-packages/skyline_tool/web/review/page/review.js"))


@pytest.fixture(scope="module")
def installed(clone, tmp_path_factory):
    """The small zip after its first start: a way to start it again, its home, and what it said."""
    home = tmp_path_factory.mktemp("home")
    run(sys.executable, "-S", "build.py", "zip", cwd=clone)
    with zipfile.ZipFile(clone / "dist/SkyDIA.zip") as archive:
        archive.extractall(home / "tool")
    launch = sys.executable, "-I", "-S", home / "tool/launch.py"
    start = partial(run, *launch, cwd=home, LOCALAPPDATA=str(home))
    return start, home, start("settings")


def test_the_small_zip_downloads_its_packages_and_compiles(installed):
    _, home, text = installed
    assert ": torch" in text and "The install is complete" in text
    assert "  step 1 of" in text and "SkyDIA is ready" in text
    assert (home / "skydia.toml").is_file() and (home / "tool/tool-inf/docs/index.html").is_file()


@pytest.mark.parametrize(
    "line",
    [
        "run reports/sgs.csv.gz",
        "run documents/dosr/SRMCourse_DosR-hDP__20130501.sky",
        "run assays/precision.sky.zip",
        "normalize areas/cptac6.csv.gz",
        "library spectra/yeast-swath/scan1.mzML spectra/yeast-swath/scan2.mzML",
    ],
)
def test_the_first_analysis_compiles_nothing(line, installed, data, tmp_path):
    """Whatever is compiled, in a worker too, adds a file to a cache."""
    (start, home, _), (command, *inputs) = installed, line.split()
    before = set(home.rglob("*.nbc"))
    workers = () if command == "normalize" else ("--workers", "2")
    start(command, *(data / name for name in inputs), *workers, "--out", tmp_path / "out")
    if command == "run":
        start("review", tmp_path / "out", "--no-browser", "--idle-minutes", "0")
    assert len(before) > 100 and set(home.rglob("*.nbc")) == before
    assert not list((home / "tool").rglob("*.nbc"))
