"""An interrupted analysis goes on from its finished parts, and never from wrong or foreign ones."""

import errno
import json
import os
import subprocess
import sys
from pathlib import Path

import pyarrow as pa
import pytest
from studies import report, save

import skyline_tool
from dia_plugins.curation import curating as curation
from dia_plugins.data.parts import Partition
from dia_plugins.quantification import precursors
from dia_plugins.scoring import chromatograms as scoring
from skyline_tool import InputError
from skyline_tool.store import pieces
from skyline_tool.store import study as reading
from skyline_tool.store.arrow_files import load

SPIED = {
    "read": (pieces, "check_block"),
    "curate": (curation, "curate_analyte"),
    "describe": (scoring, "describe_analyte"),
    "train": (scoring, "train"),
    "quantify": (precursors, "_quantify_analyte"),
}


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
    """Runs the analysis until the given call of a step, and says how often each was called."""
    monkeypatch.setattr(reading, "MIN_PART_TRACES", 361)

    def run(stop_at=None, **options):
        calls = dict.fromkeys(SPIED, 0)

        def spy(name, real):
            def step(*given, **named):
                calls[name] += 1
                if (name, calls[name]) == stop_at:
                    raise KeyboardInterrupt
                return real(*given, **named)

            return step

        with monkeypatch.context() as patch:
            for name, (module, function) in SPIED.items():
                patch.setattr(module, function, spy(name, getattr(module, function)))
            if stop_at:
                with pytest.raises(KeyboardInterrupt):
                    skyline_tool.run(study[0], tmp_path / "out", **options)
            else:
                skyline_tool.run(study[0], tmp_path / "out", **options)
        return list(calls.values())

    return run


@pytest.mark.parametrize(
    ("stop_at", "calls_left"),
    [(("curate", 45), [0, 20, 60, 1, 60]), (("quantify", 25), [0, 0, 0, 0, 40])],
)
def test_finished_parts_are_not_done_again(stop_at, calls_left, attempt, study, tmp_path):
    attempt(stop_at)
    assert attempt() == calls_left
    assert tables(tmp_path / "out") == study[1] and not (tmp_path / "out/.skydia-work").exists()


def test_written_parts_are_not_written_again(attempt, study, tmp_path, monkeypatch):
    def compute(parts, task, *rest, real=Partition.compute):
        stored = real(parts, task, *rest)
        if task == "Writing":
            raise KeyboardInterrupt
        return stored

    with monkeypatch.context() as patch:
        patch.setattr(Partition, "compute", compute)
        attempt(("never", 0))
    monkeypatch.setattr("skyline_tool.exports.tables.peak_table", None)
    assert attempt() == [0] * 5 and tables(tmp_path / "out") == study[1]


@pytest.mark.parametrize("change", ["input", "setting", "power failure"])
def test_work_that_cannot_be_trusted_is_done_afresh(change, attempt, study, tmp_path):
    attempt(("curate", 25))
    if change == "input":
        os.utime(study[0], ns=(0, study[0].stat().st_mtime_ns + 10**9))
    if change == "power failure":
        (path,) = tmp_path.glob("out/.skydia-work/unfinished/*/part1/chromatograms")
        path.write_bytes(path.read_bytes()[:5000] + bytes(4096) + path.read_bytes()[9096:])
    assert attempt(("describe", 1), seed=1 if change == "setting" else None)[:2] == [1, 60]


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
    assert attempt() == [0] * 5 and tables(tmp_path / "out") == study[1]


@pytest.mark.parametrize("deleted", ["chromatograms", "transitions"])
def test_work_of_which_files_were_deleted_is_done_again(deleted, attempt, study, tmp_path):
    attempt(("describe", 25))
    next(tmp_path.glob(f"out/.skydia-work/unfinished/*/part1/{deleted}")).unlink()
    attempt()
    assert tables(tmp_path / "out") == study[1]


def test_a_name_that_the_study_lacks_is_refused_before_curating(study, tmp_path, monkeypatch):
    (tmp_path / "s.toml").write_text('[normalization]\nunchanged_proteins = ["absent"]')
    monkeypatch.setattr(curation, "curate_analyte", None)
    with pytest.raises(InputError, match="has no protein 'absent'"):
        skyline_tool.run(study[0], tmp_path / "out", settings=tmp_path / "s.toml")
