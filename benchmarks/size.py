"""The time and memory of `skydia run` on large studies, and the share that needs the main machine.

python benchmarks/size.py [--sizes 2000x240 10000x240] [--keep FOLDER] [--workers N] [--dask]
"""

import argparse
import tempfile
from math import nan
from pathlib import Path

import psutil
from measure import SKYDIA, Cost, cost_of

from dia_plugins.simulation import Design, simulate
from skyline_tool.exports.simulated import write_report


def report_of(precursors: int, runs: int, folder: Path) -> Path:
    """Half are decoys; six fragments of 100 points each."""
    path, half = folder / f"{precursors}x{runs}.csv", precursors // 2
    if not path.exists():
        design = Design(targets=half, decoys=half, runs=runs, points=100, mass_errors=False)
        write_report(simulate(design), path.with_suffix(".part"))
        path.with_suffix(".part").rename(path)
    return path


def on_a_cluster(report: Path, out: Path) -> tuple[Cost, float]:
    """The cost on the main machine, and the CPU seconds of two Dask workers on loopback."""
    from distributed import LocalCluster

    def workers_cpu_s() -> float:
        return sum(sum(one.cpu_times()[:2]) for one in psutil.Process().children(recursive=True))

    with LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address="127.0.0.1:0"
    ) as cluster:
        before_s, address = workers_cpu_s(), cluster.scheduler_address
        cost = cost_of(*SKYDIA, "run", report, "--out", out, "--scheduler", address)
        return cost, workers_cpu_s() - before_s


def on_this_machine(report: Path, out: Path, workers: int) -> Cost:
    cost = cost_of(*SKYDIA, "run", report, "--out", out, "--workers", workers)
    results_gb = sum(path.stat().st_size for path in out.rglob("*")) / 1e9
    print(f"{report.name}: {report.stat().st_size / 1e9:.2f} GB, results {results_gb:.2f} GB")
    return cost


def show(title: str, costs: dict[tuple[int, int], Cost]) -> None:
    print(f"{title}\nprecursors  runs  wall s   CPU s  CPU ms each  peak GB  further B each")
    first_count, first_gb = 0, 0.0
    for (precursors, runs), cost in costs.items():
        count = precursors * runs
        further = (cost.peak_gb - first_gb) * 1e9 / (count - first_count) if first_count else nan
        row = f"{precursors:10}{runs:6}{cost.wall_s:8.1f}{cost.cpu_s:8.1f}"
        print(f"{row}{1e3 * cost.cpu_s / count:13.3f}{cost.peak_gb:9.2f}{further:16.0f}")
        first_count, first_gb = count, cost.peak_gb


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", nargs="+", default=["2000x240", "10000x240"], metavar="PxR")
    parser.add_argument("--keep", type=Path, help="a folder for the 20 GB of reports, for reuse")
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--dask", action="store_true", help="also measure with Dask workers")
    options = parser.parse_args()
    sizes = [(int(size.split("x")[0]), int(size.split("x")[1])) for size in options.sizes]
    with tempfile.TemporaryDirectory() as temporary:
        folder, out = options.keep or Path(temporary), Path(temporary, "out")
        reports = {size: report_of(*size, folder) for size in sizes}
        cost_of(*SKYDIA, "run", report_of(600, 12, folder), "--out", out)  # compile
        local = {size: on_this_machine(one, out, options.workers) for size, one in reports.items()}
        show("One machine", local)
        if options.dask:
            costs = {size: on_a_cluster(report, out) for size, report in reports.items()}
            show("The main machine of a cluster", {size: own for size, (own, _) in costs.items()})
            shares = (f"{own.cpu_s / (own.cpu_s + rest):.1%}" for own, rest in costs.values())
            print("Its share of all CPU time:", *shares)


if __name__ == "__main__":
    main()
