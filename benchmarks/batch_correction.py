"""Batch variance and fold changes on simulated studies, without and with batch correction.

python benchmarks/batch_correction.py
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

import skyline_tool
from dia_plugins.simulation.batches import BatchDesign, BatchStudy, simulate_batches

STUDIES = {
    "No controls": BatchDesign(),
    "Changes both ways": BatchDesign(rising=0.5),
    "2 QCs a batch": BatchDesign(qcs=2),
    "6 QCs a batch, and drift": BatchDesign(qcs=6, drift_spread=0.6),
    "Weak batches": BatchDesign(qcs=2, batch_spread=0.15),
    "No batch effect or drift, 6 QCs": BatchDesign(qcs=6, batch_spread=0),
}
SEEDS = 3


def figures(study: BatchStudy, batch: str) -> dict[str, float]:
    """Of the samples' protein quantities. Errors are in percent, over the changed proteins."""
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        study.report.to_csv(folder / "areas.csv", index=False)
        (folder / "s.toml").write_text(
            f"[normalization]\ncompare = false\ndrift = {str(batch != 'none').lower()}"
        )
        skyline_tool.normalize(
            folder / "areas.csv", folder, settings=folder / "s.toml", batch=batch
        )
        proteins = pd.read_csv(folder / "tables/proteins.csv")
    runs = study.report.groupby("ReplicateName")[["Condition", "BatchName"]].first()
    runs = runs[runs.Condition != ""]
    logs = proteins.pivot_table("NormalizedQuantity", "ReplicateName", "ProteinGroup")
    logs = logs.loc[runs.index, study.log2_fold.index].apply(np.log2)
    means = logs.groupby(runs.Condition).mean()
    within = logs - np.outer(runs.Condition == "B", study.log2_fold)
    error = (means.loc["B"] - means.loc["A"] - study.log2_fold)[study.log2_fold != 0]
    toward_more = error * study.log2_fold[error.index]
    return {
        "batch variance": within.groupby(runs.BatchName).mean().var().mean(),
        "fold change bias": 100 * (2 ** toward_more.median() - 1),
        "typical error": 100 * (2 ** error.abs().median() - 1),
        "SD within conditions": within.std().median(),
    }


def main() -> None:
    rows = [
        {"study": name, "batch": batch}
        | figures(simulate_batches(replace(design, seed=seed)), batch)
        for name, design in STUDIES.items()
        for seed in range(SEEDS)
        for batch in ("none", "auto")
    ]
    print(pd.DataFrame(rows).groupby(["study", "batch"], sort=False).mean().round(4).to_string())


if __name__ == "__main__":
    main()
