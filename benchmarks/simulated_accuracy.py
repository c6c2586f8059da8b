"""Errors of the default and of the published method against planted truth.

python benchmarks/simulated_accuracy.py
"""

import tempfile
from dataclasses import replace
from pathlib import Path

from dia_plugins.simulation import Design, simulate
from skyline_tool import curate
from skyline_tool.commands.demo import compare_with_truth
from skyline_tool.exports.simulated import write_report

USUAL = Design(targets=300, decoys=300, seed=2026)
STUDIES = {
    "6 runs": USUAL,
    "1 run": replace(USUAL, runs=1),
    "6 runs, faint": replace(USUAL, heights=(100, 1000)),
    "6 runs, an isomer each": replace(USUAL, isomers=1.0),
}


def main() -> None:
    for name, design in STUDIES.items():
        analytes = list(simulate(design))
        with tempfile.TemporaryDirectory() as temporary:
            report, out, figures = Path(temporary, "report.csv"), Path(temporary, "out"), []
            write_report(analytes, report)
            for preset in ("qe-dia", "auto"):
                curate(report, out, preset=preset)
                figures.append(compare_with_truth(analytes, out))
        print(f"\n{name:<46}{'input':>8}{'qe-dia':>8}{'auto':>8}")
        for what, (before, published) in figures[0].items():
            print(f"{what:<46}{before:8.1%}{published:8.1%}{figures[1][what][1]:8.1%}")


if __name__ == "__main__":
    main()
