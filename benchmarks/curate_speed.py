"""The CPU time of `skydia curate` over that of pyarrow merely reading the same report.

python benchmarks/curate_speed.py [--precursors 2000] [--report FILE]
"""

import argparse
import statistics
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import suppress
from multiprocessing import get_context
from pathlib import Path
from typing import NamedTuple

import psutil
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from dia_plugins.simulation import Design, simulate
from skyline_tool.writing.simulated_report import write_report


class Cost(NamedTuple):
    cpu_s: float
    wall_s: float
    peak_gb: float


def pyarrow_cpu_s(report: Path) -> float:
    """Without start-up: read the table and turn its times and intensities into floats."""
    start = time.process_time()
    table = csv.read_csv(report)
    for name in ("InterpolatedTimes", "InterpolatedIntensities"):
        pc.list_flatten(pc.split_pattern(table[name], ",")).cast(pa.float32())
    return time.process_time() - start


def curate_cost(report: Path, out: Path) -> Cost:
    """With start-up, summed over the command and its workers, sampled every 20 ms."""
    words = [sys.executable, "-m", "skyline_tool", "curate", str(report), "--out", str(out)]
    start, cpu_s, peak = time.perf_counter(), {}, 0
    command = psutil.Popen(words, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    while command.poll() is None:
        with suppress(psutil.Error):
            family = [command, *command.children(recursive=True)]
            peak = max(peak, sum(process.memory_info().rss for process in family))
            for process in family:
                cpu_s[process.pid] = sum(process.cpu_times()[:2])
        time.sleep(0.02)
    if command.returncode:
        raise SystemExit(f"This failed: {' '.join(words)}")
    return Cost(sum(cpu_s.values()), time.perf_counter() - start, peak / 1e9)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precursors", type=int, default=2000)
    parser.add_argument("--report", type=Path, help="measure this CSV, not a simulated one")
    parser.add_argument("--repeats", type=int, default=5)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as temporary:
        report, out = options.report or Path(temporary, "report.csv"), Path(temporary, "out")
        if not options.report:
            design = Design(targets=options.precursors, runs=24, points=195, mass_errors=False)
            write_report(simulate(design), report)
        curate_cost(report, out)  # compile, and warm the file cache
        print(f"{report.stat().st_size / 1e6:.0f} MB")
        print("pyarrow CPU s  curate CPU s  ratio  cores busy  peak GB")
        ratios = []
        for _ in range(options.repeats):
            with ProcessPoolExecutor(1, get_context("spawn")) as fresh:
                reading_s = fresh.submit(pyarrow_cpu_s, report).result()
            cost = curate_cost(report, out)
            ratios.append(cost.cpu_s / reading_s)
            print(
                f"{reading_s:13.1f}{cost.cpu_s:14.1f}{ratios[-1]:7.2f}"
                f"{cost.cpu_s / cost.wall_s:12.2f}{cost.peak_gb:9.2f}"
            )
        print(f"median ratio {statistics.median(ratios):.2f}")


if __name__ == "__main__":
    main()
