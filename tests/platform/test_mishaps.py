"""Interrupts, full disks, large inputs, and analytes on which a step fails."""

import importlib
import os
import signal
import subprocess
import sys
import tempfile
import tracemalloc
from pathlib import Path

import pytest
from skyline_stand_in import Document, run_batch
from studies import Results, contents, curate, report, results_in, save

import skyline_tool
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Progress
from skyline_tool.store.study import read_study
from skyline_tool.store.workers import Workers

SKYDIA = sys.executable, "-m", "skyline_tool"
posix = pytest.mark.skipif(os.name == "nt", reason="needs signals and resource limits")


@pytest.fixture
def earlier(tmp_path):
    curate(report(targets=100), tmp_path)
    return contents(tmp_path)


INTERRUPTED_OFTEN = """
import signal
from dia_plugins.curation import curate
from dia_plugins.simulation import Design, simulate
from skyline_tool.store.interrupts import stop_on_signals

analytes = [one.traces for one in simulate(Design(targets=30, decoys=0, runs=3, points=60))]
curate(analytes, run_count=3)
stop_on_signals()
signal.signal(signal.SIGALRM, signal.getsignal(signal.SIGTERM))
stopped = 0
for n in range(200):
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.002 + n * 5e-5)
        for _ in range(50):
            curate(analytes, run_count=3)
    except KeyboardInterrupt:
        stopped += 1
print(stopped)
"""


@posix
def test_an_interrupt_never_crashes_a_compiled_loop():
    """With Python's own handler, one of the first few dozen does."""
    done = subprocess.run([sys.executable, "-c", INTERRUPTED_OFTEN], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert int(done.stdout) >= 195  # Python ignores one that arrives in a finalizer


@posix
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
def test_an_interrupt_leaves_the_input_and_the_earlier_results(name, earlier, tmp_path):
    command = [*SKYDIA, "run", "study.csv", "--out", "out", "--workers", "2"]

    def as_in_a_terminal():  # a job in the background inherits an ignored Ctrl-C
        os.setsid()
        signal.signal(signal.SIGINT, signal.SIG_DFL)

    with subprocess.Popen(
        command, cwd=tmp_path, stderr=subprocess.PIPE, text=True, preexec_fn=as_in_a_terminal
    ) as process:
        assert any(line.startswith("Aligning") for line in process.stderr)
        os.killpg(process.pid, getattr(signal, name))
        process.communicate(timeout=60)
    assert process.returncode == 130 and results_in(tmp_path) == earlier


@posix
def test_a_disk_that_takes_no_more_leaves_the_earlier_results(earlier, tmp_path):
    def limit_files():
        import resource

        resource.setrlimit(resource.RLIMIT_FSIZE, (2_000_000, 2_000_000))

    command = [*SKYDIA, "curate", "study.csv", "--out", "out", "--steps", "suitability"]
    done = subprocess.run(
        command, cwd=tmp_path, capture_output=True, text=True, preexec_fn=limit_files
    )
    assert done.returncode == 2 and "Free some space" in done.stderr
    assert results_in(tmp_path) == earlier


@pytest.mark.parametrize(
    "step",
    [
        "curation.curating.curate_block",
        "scoring.chromatograms.fill_assays",
        "scoring.chromatograms.describe_block",
        "quantification.precursors._quantify_block",
    ],
)
def test_an_analyte_that_fails_is_named_and_left_as_it_was(step, tmp_path, monkeypatch):
    table = report(decoys=8, wrong_picks=1, interfered=1)
    odd = table[table.PeptideModifiedSequence == table.PeptideModifiedSequence[0]]
    module, _, name = f"dia_plugins.{step}".rpartition(".")
    working = getattr(importlib.import_module(module), name)

    def failing(block, *more):
        """At the worst moment, with all its rows written."""
        result = working(block, *more)
        for row in range(len(block.heads)):
            if set(block.fields_of(row)["product_mz"][0]) == set(odd.ProductMz):
                raise ZeroDivisionError
        return result

    monkeypatch.setattr(f"{module}.{name}", failing)
    record = skyline_tool.run(save(table, tmp_path / "study.csv"), tmp_path / "out")
    assert [count for why, count in record["skipped"].items() if "ZeroDivision" in why] == [1]
    assert Results(tmp_path / "out").says(odd.PeptideModifiedSequence[0])
    before = Document.from_report(table)
    after = run_batch(tmp_path / "out/skyline/import.txt", {tmp_path / "study.sky": before})
    moved = {locator for locator, peak in after.peaks.items() if peak != before.peaks[locator]}
    assert len(moved) >= 21 and not moved & set(odd.PrecursorResultLocator)
    assert all(after.quantitative[locator] for locator in odd.TransitionLocator)


def test_a_study_holds_no_chromatograms_in_memory(tmp_path):
    def held_bytes(points):
        path = save(report(targets=20, points=points), tmp_path / "study.csv")
        workers = Workers.in_this_process(Progress(False))
        tracemalloc.start()
        study = read_study([path], Path(tempfile.mkdtemp(dir=tmp_path)), workers, Ledger())
        held = tracemalloc.get_traced_memory()[0]
        tracemalloc.stop()
        assert study.partition.analytes[19].intensities.shape[-1] == points
        return held

    held_bytes(60)  # loads the compiled loops
    as_floats = 20 * 3 * 6 * 3000 * 4
    assert held_bytes(3000) - held_bytes(60) < as_floats / 20
