"""The true error of q-values at every level, pooled over many simulated studies.

    python benchmarks/error_rates.py [--scale 1]

In one study, 1% of the precursors is about ten, and chance alone moves that by half.
"""

import argparse
from dataclasses import replace

import numpy as np
import pandas as pd

from dia_plugins.curation import CurationSettings
from dia_plugins.curation.curating import curate_parts
from dia_plugins.data.parts import Partition
from dia_plugins.scoring.chromatograms import Scorer
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.simulation import Design, identities_of, simulate

FAINT = Design(points=70, heights=(30, 1000), absent=0.4, isomers=0)
LARGE = replace(FAINT, targets=1000, entrapments=1000, decoys=2000, runs=3)
STUDIES = {  # with the number of each
    "3 runs": (LARGE, 16),
    "30 runs": (replace(LARGE, runs=30), 16),
    "3 runs, 200 decoys": (replace(LARGE, decoys=200), 32),
    "3 runs, standards": (replace(LARGE, heavy=True), 8),
    "6 runs, 40 decoys": (replace(FAINT, targets=20, entrapments=20, decoys=40, runs=6), 200),
}
LEVELS = {
    "peaks": ("run_q", ["analyte", "run"]),
    "precursors": ("study_q", ["analyte"]),
    "peptides": ("peptide_q", ["analyte"]),
    "proteins": ("protein_q", ["protein"]),
}


def light_targets(design: Design) -> pd.DataFrame:
    analytes = list(simulate(design))
    identities = identities_of(analytes)
    study = Partition.in_memory([one.traces for one in analytes], identities)
    curated, calibration = curate_parts(study, {}, CurationSettings())
    found = Scorer(curated, calibration, ScoringSettings(), overrule=False).score(study).assessment
    analyte = found.peak_ids["analyte"]
    table = pd.DataFrame(found.confidence).assign(
        analyte=analyte,
        run=found.peak_ids["run"],
        protein=np.array([one.protein for one in analytes])[analyte],
        present=np.concatenate([one.present.ravel() for one in analytes]),
    )
    is_light = found.peak_ids["precursor"] == identities.first_precursor[analyte]
    return table[is_light & ~identities.is_decoy[analyte]]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--scale", type=float, default=1, help="times the number of studies")
    scale = parser.parse_args().scale
    for name, (design, count) in STUDIES.items():
        seeds = range(max(round(count * scale), 1))
        table = pd.concat(light_targets(replace(design, seed=n)).assign(seed=n) for n in seeds)
        for level, (column, keys) in LEVELS.items():
            groups = table.groupby(["seed", *keys]).agg(q=(column, "min"), real=("present", "any"))
            passed = (groups.real[groups.q <= rate] for rate in (0.01, 0.05))
            errors = (f"{1 - one.mean():6.2%} of {len(one):>7,}" for one in passed)
            print(f"{name:<20}{level:<12}", *errors, flush=True)


if __name__ == "__main__":
    main()
