"""The normalization's fit against one statsmodels lowess per run, and the whole command's cost.

python benchmarks/normalize_speed.py [--precursors 50000] [--runs 50 200] [--no-command]
"""

import os

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # as the command does

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from measure import SKYDIA, cost_of
from statsmodels.nonparametric.smoothers_lowess import lowess

from dia_plugins.normalization.ions import IonAreas, properties_of
from dia_plugins.normalization.run_bias import normalize
from dia_plugins.normalization.settings import NormalizationSettings
from skyline_tool.formats.delimited import write_table


def simulate(count: int, runs: int) -> tuple[pd.DataFrame, IonAreas]:
    """Every run has its own biases, and a third of the proteins double in every other run."""
    random, letters = np.random.default_rng(0), np.array(list("ADEFGHILNPQSTVWY"))
    peptides = ["".join(random.choice(letters, n)) + "K" for n in random.integers(7, 24, count)]
    protein, charge = np.sort(random.integers(0, count // 8, count)), random.integers(2, 4, count)
    length = np.array(list(map(len, peptides)))
    mz = (110 * length + random.normal(0, 60, count)) / charge
    level, time_min = random.normal(18, 2, count), random.uniform(10, 110, count)
    logs, times = np.empty((2, runs, count), np.float32)
    for run in range(runs):
        offset, phase, *slopes = random.normal(0, [0.4, 3, 0.05, 0.02])
        bias = 0.4 * np.sin(time_min / 12 + phase) + slopes[0] * (level - 18) + slopes[1] * length
        change = run % 2 * (protein % 3 == 0)
        logs[run] = level + offset + bias + change + random.normal(0, 0.2, count)
        times[run] = time_min + random.normal(0, 0.1, count)
    precursors = {
        "ProteinName": [f"sp|P{number:05}|PROT{number}_HUMAN" for number in protein],
        "PeptideModifiedSequence": peptides,
        "PrecursorCharge": charge,
        "PrecursorMz": mz.round(4),
    }
    properties = properties_of(peptides, charge.astype(float), mz)
    trusted = np.ones(logs.shape, bool)
    ions = IonAreas(
        logs=logs, trusted=trusted, times_min=times, properties=properties, protein=protein
    )
    return pd.DataFrame(precursors), ions


def write_report(precursors: pd.DataFrame, ions: IonAreas, path: Path) -> None:
    """One row per precursor and run, with locators, in Skyline's order."""
    runs = len(ions.logs)
    for first in range(0, len(precursors), 1000):
        part = precursors[first : first + 1000]
        rows = part.loc[part.index.repeat(runs)].assign(
            ReplicateName=[f"run_{run}" for run in range(runs)] * len(part),
            BestRetentionTime=ions.times_min[:, part.index].T.ravel(),
            TotalArea=np.exp2(ions.logs[:, part.index].T.ravel()),
        )
        place = rows.ProteinName + "/" + rows.PeptideModifiedSequence + "/light++/"
        locators = "PrecursorResult:/" + place + rows.ReplicateName
        write_table(rows.assign(PrecursorResultLocator=locators), path, append=True)


def compare_fits(ions: IonAreas) -> None:
    start = time.process_time()
    normalize(ions, NormalizationSettings())
    ours, start = time.process_time() - start, time.process_time()
    reference = ions.logs.mean(0)
    for logs, times in zip(ions.logs, ions.times_min, strict=True):
        lowess(logs - reference, times, 0.3, 3, delta=0.01 * np.ptp(times), return_sorted=False)
    theirs = time.process_time() - start
    print(
        f"{len(ions.logs)} runs, CPU s: fit {ours:.1f} / lowess {theirs:.1f} = {ours / theirs:.2f}"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--precursors", type=int, default=50_000)
    parser.add_argument("--runs", type=int, nargs="+", default=[50, 200])
    parser.add_argument("--no-command", action="store_true", help="time the fit only")
    options = parser.parse_args()
    normalize(simulate(500, 2)[1], NormalizationSettings())  # compile
    for runs in options.runs:
        precursors, ions = simulate(options.precursors, runs)
        compare_fits(ions)
        if not options.no_command:
            with tempfile.TemporaryDirectory() as folder:
                write_report(precursors, ions, report := Path(folder, "areas.csv"))
                cost = cost_of(*SKYDIA, "normalize", report, "--out", Path(folder, "out"))
            print(f"{runs} runs, whole command: {cost.cpu_s:.0f} CPU s, {cost.peak_gb:.2f} GB")


if __name__ == "__main__":
    main()
