"""Time, memory and accuracy of `skydia library` with ten times the gradient, and the runs."""

import tempfile
from pathlib import Path

from measure import SKYDIA, cost_of

from dia_plugins.simulation.dia_runs import Acquisition, simulate_runs
from skyline_tool.commands.demo_library import compare_with_truth, write_study


def main() -> None:
    print("minutes  runs  planted  found  false  CPU s  wall s  peak GB")
    for minutes, run_count in ((4, 4), (40, 4), (4, 40)):
        design = Acquisition(runs=run_count, gradient_s=60.0 * minutes, absent_proteins=2000)
        study = simulate_runs(design)
        with tempfile.TemporaryDirectory() as folder:
            runs, fasta = write_study(study, Path(folder))
            out = Path(folder, "out")
            cost = cost_of(
                *SKYDIA, "library", *runs, "--fasta", fasta, "--out", out, "--workers", 2
            )
            accuracy = compare_with_truth(study, out)
        print(
            f"{minutes:7} {run_count:5} {len(study.planted):8} {accuracy.found:6.1%} "
            f"{accuracy.false:6.1%} {cost.cpu_s:6.0f} {cost.wall_s:7.0f} {cost.peak_gb:8.2f}",
            flush=True,
        )


if __name__ == "__main__":
    main()
