"""SkyDIA, OpenSWATH with PyProphet, and AlphaDIA on the same simulated runs and library.

    python benchmarks/search_peers.py --folder FOLDER [--runs 2] [--tools skydia alphadia]

Runs of 20 minutes hold two thirds of a library of 50,000 precursors, and as many unknown
analytes. They are simulated once, and kept in the folder; with an empty --tools that is all.
Each tool has one thread, and its peaks pass at a q-value of 1% in their run.
"""

import argparse
import os
from dataclasses import replace
from pathlib import Path

import numpy as np
from search_alphadia import search_with_alphadia
from search_openswath import search_with_openswath
from search_truth import (
    DIGEST,
    HEADINGS,
    Result,
    is_kept,
    keep,
    ratio_errors,
    search_with_skydia,
    summary,
    windows,
)

from dia_plugins.simulation.dia_library import simulate_library
from dia_plugins.simulation.dia_runs import Acquisition, simulate_runs
from skyline_tool.exports.simulated import write_library_tsv

DESIGN = replace(
    DIGEST,
    windows=windows(24),
    gradient_s=1200.0,
    cycle_s=2.4,
    fwhm_s=8.0,
    per_minute=71.2,
    absent_per_minute=35.6,
    unknown_per_minute=71.2,
)
TOOLS = {"skydia": "SkyDIA", "openswath": "OpenSWATH + PyProphet", "alphadia": "AlphaDIA"}
THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"
# About as frequent as in human proteins
RESIDUES = list("AAAACDDDEEEEFFGGGGHIIKKKLLLLLMNNPPPQQQRRRSSSSTTTVVVWYY")


def simulate(design: Acquisition, folder: Path) -> None:
    rng = np.random.default_rng(design.seed)
    proteins = {f"Protein{n + 1}": "".join(rng.choice(RESIDUES, 500)) for n in range(15_000)}
    study = simulate_runs(design, proteins)
    folder.mkdir(parents=True, exist_ok=True)
    write_library_tsv(simulate_library(study), folder / "library.tsv")
    keep(study, folder)


def search(tool: str, given: argparse.Namespace) -> Result:
    if tool == "openswath":
        return search_with_openswath(given.folder, given.openms, given.pyprophet)
    if tool == "alphadia":
        return search_with_alphadia(given.folder, given.alphadia)
    options = "--library", given.folder / "library.tsv", "--workers", 1
    return search_with_skydia(given.folder, *options)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--folder", type=Path, required=True)
    parser.add_argument("--runs", type=int, default=2, help="if the folder has none yet")
    parser.add_argument("--tools", nargs="*", choices=TOOLS, default=list(TOOLS))
    parser.add_argument("--openms", type=Path, default=Path(), help="its folder, if not on PATH")
    parser.add_argument("--pyprophet", default="pyprophet", help="the program, if not on PATH")
    parser.add_argument("--alphadia", default="alphadia", help="the program, if not on PATH")
    given = parser.parse_args()
    if not is_kept(given.folder):
        simulate(replace(DESIGN, runs=given.runs), given.folder)
    os.environ.update(dict.fromkeys(THREADS, "1"))
    print(HEADINGS, flush=True)
    for tool in given.tools:
        print(summary(TOOLS[tool], search(tool, given), given.folder), flush=True)
    if "skydia" in given.tools:
        print("\nSkyDIA's ratios between the first two runs")
        print(ratio_errors(given.folder).to_string(float_format="{:.1%}".format))


if __name__ == "__main__":
    main()
