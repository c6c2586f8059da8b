"""How the time and memory of `skydia run` grow with ten times the precursors, or the runs.

python benchmarks/size.py [--keep FOLDER]
"""

import argparse
import tempfile
from pathlib import Path

from measure import SKYDIA, cost_of

from dia_plugins.simulation import Design, simulate
from skyline_tool.exports.simulated_report import write_report


def report_of(precursors: int, runs: int, folder: Path) -> Path:
    """Half are decoys; six fragments of 100 points each."""
    path, half = folder / f"{precursors}x{runs}.csv", precursors // 2
    if not path.exists():
        design = Design(targets=half, decoys=half, runs=runs, points=100, mass_errors=False)
        write_report(simulate(design), path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return path


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precursors", type=int, default=2000)
    parser.add_argument("--keep", type=Path, help="a folder for the 7 GB of reports, to reuse them")
    options = parser.parse_args()
    sizes = (options.precursors, 24), (10 * options.precursors, 24), (options.precursors, 240)
    with tempfile.TemporaryDirectory() as temporary:
        reports = [report_of(*size, options.keep or Path(temporary)) for size in sizes]
        commands = [(*SKYDIA, "run", path, "--out", Path(temporary, "out")) for path in reports]
        cost_of(*commands[0])  # compile
        costs = [cost_of(*command) for command in commands]
    print("precursors  runs    wall s (ratio)     CPU s (ratio)  peak GB")
    for (precursors, runs), cost in zip(sizes, costs, strict=True):
        wall = f"{cost.wall_s:10.1f} ({cost.wall_s / costs[0].wall_s:5.1f})"
        cpu = f"{cost.cpu_s:10.1f} ({cost.cpu_s / costs[0].cpu_s:5.1f})"
        print(f"{precursors:10}{runs:6}{wall}{cpu}{cost.peak_gb:9.2f}")


if __name__ == "__main__":
    main()
