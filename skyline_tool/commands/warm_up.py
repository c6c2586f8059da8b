"""Compile the inner loops ahead of the first analysis, by analysing tiny simulated studies.

Numba compiles a loop for the types of its arguments, which only the real callers are sure to give.
"""

import tempfile
import zlib
from pathlib import Path

import numpy as np
import pandas as pd

import skyline_tool
from dia_plugins.curation import CurationSettings, curate
from dia_plugins.curation.analyte import measure_block
from dia_plugins.curation.decisions import spread_bounds
from dia_plugins.data.blocks import packed
from dia_plugins.data.tables import Findings
from dia_plugins.scoring.moving import move_peaks
from dia_plugins.scoring.trees import DEPTH, Trees
from dia_plugins.simulation import Design, simulate
from dia_plugins.simulation.dia_runs import Acquisition, simulate_runs
from skyline_tool.commands.demo_library import write_study
from skyline_tool.exports.simulated import write_report
from skyline_tool.formats.skyline.document.traces import Packed, unpack

_STUDY = Design(targets=30, decoys=30, runs=4, heavy=True, ms1=True, points=60)
_RUNS = Acquisition(runs=2, gradient_s=60.0, absent_proteins=0)
_AREAS = 1000


def warm_up() -> None:
    """Prints a line for each step, which the launcher passes on."""
    steps = {
        "reading documents": _documents,
        "choosing transitions and peaks": _curation,
        "scoring and quantifying": _scoring,
        "normalizing": _normalization,
        "the genetic search and the review": _rarer_steps,
        "libraries": _library,
        "searching runs": _search,
    }
    with tempfile.TemporaryDirectory(prefix="skydia-", ignore_cleanup_errors=True) as folder:
        for number, (name, step) in enumerate(steps.items(), 1):
            print(f"  step {number} of {len(steps)}: {name}", flush=True)
            step(Path(folder))


def _documents(_: Path) -> None:
    """One trace, in both forms that a .skyd file may give it."""

    def field(number: int, content: bytes) -> bytes:
        return bytes([number << 3 | 2, len(content)]) + content

    values = np.arange(3, dtype="<f4").tobytes()
    first_list = bytes([1 << 3, 1])
    raw = field(1, field(1, values)) + field(3, first_list + field(2, values))
    for data, is_raw in ((raw, True), (values + values, False)):
        unpack(Packed(zlib.compress(data), 0, 3, 1, is_raw, has_errors=False, places=(0,)))


def _curation(folder: Path) -> None:
    write_report(simulate(_STUDY), folder / "report.csv")
    skyline_tool.curate(folder / "report.csv", folder / "curated")


def _scoring(folder: Path) -> None:
    skyline_tool.run(folder / "report.csv", folder / "run")
    skyline_tool.score(folder / "report.csv", folder / "scored")
    # So small a study trains no trees.
    leaf, nodes = np.zeros((1, 1, 2**DEPTH)), np.zeros((1, 1, 2**DEPTH - 1))
    Trees(nodes.astype(np.int64), nodes, leaf).corrections(np.zeros((1, 1)))


def _normalization(folder: Path) -> None:
    """Curves are fitted only to hundreds of precursors, so these have areas and no traces."""
    rng, runs = np.random.default_rng(0), []
    sequences = ["".join(rng.choice(list("ADEFGLSTVY"), 9)) + "K" for _ in range(_AREAS)]
    time_min, log2 = rng.uniform(10, 70, _AREAS), rng.normal(20, 2, _AREAS)
    for run in range(4):
        columns = {
            "ProteinName": [f"protein{n % 100}" for n in range(_AREAS)],
            "PeptideModifiedSequence": sequences,
            "PrecursorCharge": 2,
            "ReplicateName": f"run{run}",
            "BestRetentionTime": time_min,
            "TotalArea": 2 ** (log2 + run * time_min / 70 + rng.normal(0, 0.1, _AREAS)),
        }
        runs.append(pd.DataFrame(columns))
    pd.concat(runs).to_csv(folder / "areas.csv", index=False)
    skyline_tool.normalize(folder / "areas.csv", folder / "normalized")


def _rarer_steps(_: Path) -> None:
    """Those that a small study may not need: the genetic search, and moving a peak."""
    analytes = [one.traces for one in simulate(Design(targets=1, runs=3, points=60))]
    found = curate(analytes, run_count=3, settings=CurationSettings(search="genetic"))
    peaks, calibration = found.peaks, found.calibration
    move_peaks(
        analytes, Findings(peaks, found.transitions, {}), peaks["end_min"].copy(), calibration
    )
    settings = found.settings.as_tuple()
    measure_block(next(packed(analytes)), calibration.arrays, settings, peaks, found.transitions)
    spread_bounds(analytes[0], calibration, 0, peaks["start_min"][:2])


def _library(folder: Path) -> None:
    runs, _ = write_study(simulate_runs(_RUNS), folder / "runs")
    skyline_tool.library(runs, folder / "library")


def _search(folder: Path) -> None:
    runs = sorted(folder.glob("runs/*.mzML"))
    skyline_tool.search(runs, folder / "search", fasta=folder / "runs/proteins.fasta")
