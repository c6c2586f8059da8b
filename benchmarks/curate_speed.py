"""The CPU time of `skydia curate` over that of pyarrow merely reading the same report.

python benchmarks/curate_speed.py [--precursors 2000] [--report FILE]

A given report, which has one label, is repeated under new sequences up to that many precursors.
"""

import argparse
import statistics
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from measure import SKYDIA, cost_of
from pyarrow import csv

from dia_plugins.simulation import Design, simulate
from skyline_tool.exports.simulated import write_report


def pyarrow_cpu_s(report: Path) -> float:
    """Without start-up: stream the rows, and turn their times and intensities into floats."""
    start = time.process_time()
    for rows in csv.open_csv(report):
        for name in ("InterpolatedTimes", "InterpolatedIntensities"):
            pc.list_flatten(pc.split_pattern(rows[name], ",")).cast(pa.float32())
    return time.process_time() - start


def write_repeated(source: Path, precursors: int, path: Path) -> None:
    """Each copy has further residues before its sequences, in its locators too."""
    rows = pd.read_csv(source, dtype=str, keep_default_na=False)
    precursor = rows.groupby(["PeptideModifiedSequence", "PrecursorCharge"]).ngroup()
    prefixes = map("".join, product("ADEFGLSTVY", repeat=3))
    for first, prefix in zip(range(0, precursors, precursor.max() + 1), prefixes, strict=False):
        copy = rows[precursor < precursors - first].copy()
        for name in ("PeptideModifiedSequence", "ModifiedSequence"):
            copy[name] = prefix + copy[name]
        for name in ("TransitionLocator", "PrecursorResultLocator"):
            copy[name] = copy[name].str.replace(r"^(\w+:/[^/]*/)", rf"\1{prefix}", regex=True)
        copy.to_csv(path, mode="a", header=first == 0, index=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precursors", type=int, default=2000)
    parser.add_argument("--report", type=Path, help="repeat this CSV, and do not simulate one")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--workers", type=int, default=1)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        report, out = Path(temporary, "report.csv"), Path(temporary, "out")
        if options.report:
            write_repeated(options.report, options.precursors, report)
        else:
            design = Design(targets=options.precursors, runs=24, points=195, mass_errors=False)
            write_report(simulate(design), report)
        curate = *SKYDIA, "curate", report, "--out", out, "--workers", options.workers
        cost_of(*curate)  # compile, and warm the file cache
        print(f"{report.stat().st_size / 1e6:.0f} MB")
        print("pyarrow CPU s  curate CPU s  ratio  cores busy  peak GB")
        ratios = []
        for _ in range(options.repeats):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                reading_s = fresh.submit(pyarrow_cpu_s, report).result()
            cost = cost_of(*curate)
            ratios.append(cost.cpu_s / reading_s)
            print(
                f"{reading_s:13.1f}{cost.cpu_s:14.1f}{ratios[-1]:7.2f}"
                f"{cost.cpu_s / cost.wall_s:12.2f}{cost.peak_gb:9.2f}"
            )
        print(f"median ratio {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
