"""An interrupted analysis goes on from its finished parts, and never from wrong or foreign ones."""

import errno
import json
import os
import subprocess
import sys
from contextlib import nullcontext
from pathlib import Path

import pyarrow as pa
import pytest
from interruptions import ctrl_c_at, finished
from studies import report, save

import skyline_tool
from skyline_tool import InputError
from skyline_tool.store import study as reading
from skyline_tool.store.arrow_files import load

STEPS = "chromatograms", "Curating", "classifier", "Scoring", "Writing"
LAST = "Writing.*100%"


def tables(out):
    files = {path.relative_to(out): path.read_bytes() for path in out.glob("*/**/*.?sv")}
    record = json.loads((out / "run.json").read_text("utf-8"))
    outputs = [name for name in record["outputs"] if not name.startswith("review/part")]
    return files | record | {"notes": sorted(record["notes"]), "outputs": outputs}


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """Three parts of 20 analytes, and their results without an interruption."""
    folder = tmp_path_factory.mktemp("study")
    path = save(report(targets=30, decoys=30, points=40), folder / "study.csv")
    skyline_tool.run(path, folder / "out")
    return path, tables(folder / "out")


@pytest.fixture
def attempt(study, tmp_path, monkeypatch):
    """Runs the analysis until a line of progress, and returns the steps that it has finished."""
    monkeypatch.setattr(reading, "MIN_PART_TRACES", 361)

    def run(stop_at=None, **options):
        with ctrl_c_at(stop_at) if stop_at else nullcontext():
            skyline_tool.run(study[0], tmp_path / "out", progress=True, **options)
        return finished(tmp_path / "out", *STEPS)

    return run


@pytest.mark.parametrize(("stop_at", "count"), [("Curating.*60%", 3 + 2), (LAST, 4 * 3 + 1)])
def test_finished_parts_are_not_done_again(stop_at, count, attempt, study, tmp_path):
    first = attempt(stop_at)
    assert len(first) == count and first.items() <= attempt(LAST).items()
    attempt()
    assert tables(tmp_path / "out") == study[1] and not (tmp_path / "out/.skydia-work").exists()


@pytest.mark.parametrize("change", ["input", "setting", "power failure"])
def test_work_that_cannot_be_trusted_is_done_afresh(change, attempt, study, tmp_path):
    first = attempt("Curating.*60%")
    if change == "input":
        os.utime(study[0], ns=(0, study[0].stat().st_mtime_ns + 10**9))
    if change == "power failure":
        (path,) = tmp_path.glob("out/.skydia-work/unfinished/*/part1/chromatograms")
        path.write_bytes(path.read_bytes()[:5000] + bytes(4096) + path.read_bytes()[9096:])
    again = attempt("Describing", seed=1 if change == "setting" else None)
    assert first and again and not first.items() & again.items()


@pytest.mark.slow
def test_a_killed_command_goes_on(study, tmp_path):
    command = [sys.executable, "-m", "skyline_tool", "run", study[0], "--out", tmp_path]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any(line.startswith("Curating") for line in process.stderr)
        process.kill()
    again = subprocess.run(command, capture_output=True, text=True)
    assert "Going on from" in again.stderr and "Aligning" not in again.stderr
    assert tables(tmp_path) == study[1]


def test_a_file_of_unfinished_work_cannot_run_code(tmp_path):
    layout = json.dumps([{"type": ["os", "mkdir", str(tmp_path / "made")]}, 0])
    with pa.ipc.new_stream(tmp_path / "part", pa.schema([], {"skydia": layout})):
        pass
    with pytest.raises(InputError, match="is not plain data"):
        load(tmp_path / "part")
    assert not (tmp_path / "made").exists()


@pytest.mark.parametrize("mishap", ["full disk", "table opened in Excel", "file in the way"])
def test_finished_parts_outlast_a_failure_at_the_very_end(
    mishap, attempt, study, tmp_path, monkeypatch
):
    in_the_way = tmp_path / "out/tables/run_quality.csv"

    def fail(*_):
        raise OSError(errno.ENOSPC if mishap == "full disk" else errno.EACCES, mishap)

    with monkeypatch.context() as patch, pytest.raises(InputError):
        if mishap == "file in the way":
            in_the_way.parent.mkdir(parents=True)
            in_the_way.write_text("mine")
        else:
            patch.setattr(
                Path,
                "rename",
                lambda path, to: fail() if path.suffix == ".csv" else path.replace(to),
            )
        attempt()
    in_the_way.unlink(missing_ok=True)
    left = finished(tmp_path / "out", *STEPS)
    assert len(left) == 4 * 3 + 1 and attempt(LAST) == left
    attempt()
    assert tables(tmp_path / "out") == study[1]


@pytest.mark.parametrize("deleted", ["chromatograms", "transitions"])
def test_work_of_which_files_were_deleted_is_done_again(deleted, attempt, study, tmp_path):
    attempt("Describing")
    next(tmp_path.glob(f"out/.skydia-work/unfinished/*/part1/{deleted}")).unlink()
    attempt()
    assert tables(tmp_path / "out") == study[1]


def test_a_name_that_the_study_lacks_is_refused_before_curating(study, tmp_path, capsys):
    (tmp_path / "s.toml").write_text('[normalization]\nunchanged_proteins = ["absent"]')
    with pytest.raises(InputError, match="has no protein 'absent'"):
        skyline_tool.run(study[0], tmp_path / "out", settings=tmp_path / "s.toml", progress=True)
    assert "Sorting" in (progress := capsys.readouterr().err) and "Curating" not in progress
