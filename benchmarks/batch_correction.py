"""Batch variance and fold changes, without and with correction: simulated, and on real lipids.

python benchmarks/batch_correction.py
"""

import tempfile
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
from measure import public

import skyline_tool
from dia_plugins.simulation.batches import BatchDesign, BatchStudy, simulate_batches

STUDIES = {
    "No controls": BatchDesign(),
    "Changes both ways": BatchDesign(rising=0.5),
    "2 QCs a batch": BatchDesign(qcs=2),
    "6 QCs a batch, and drift": BatchDesign(qcs=6, drift_spread=0.6),
    "No controls, and drift": BatchDesign(samples=((24, 16), (20, 20), (16, 24)), drift_spread=0.6),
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


def lipids() -> pd.DataFrame:
    """The CV of the QCs that pass as samples, and the slope of the samples' log ratios on the raw
    ones, between neighbours in the worst batch."""
    path = public("areas/lipid_batches.csv.gz")
    report = pd.read_csv(path)
    runs = pd.read_csv(public("truth/lipid_batches.csv")).set_index("ReplicateName")
    runs = runs.join(report.groupby("ReplicateName").BatchName.first())
    with tempfile.TemporaryDirectory() as folder:
        skyline_tool.normalize(path, folder)
        peaks = pd.read_csv(Path(folder, "tables/peaks.csv"))
    raw, ours = (
        peaks[peaks.Area > 0]
        .pivot_table(name, "ReplicateName", "PeptideModifiedSequence")
        .apply(np.log2)
        for name in ("Area", "NormalizedArea")
    )
    methods = {
        "raw": raw,
        "run medians": raw.sub((raw - raw.median()).median(axis=1), axis=0),
        "QC medians": raw
        - raw.where(runs.Kind == "BQC").groupby(runs.BatchName).transform("median"),
        "SkyDIA": ours,
    }
    rows, samples = {}, runs[runs.Kind == "SPL"]
    for name, logs in methods.items():
        hidden = np.exp2(logs.loc[runs.Kind == "TQC", ~logs.columns.str.contains("ISTD")])
        old, new = (one.loc[samples.index].groupby(samples.BatchName).diff() for one in (raw, logs))
        products = ((old * one).groupby(samples.BatchName).sum() for one in (new, old))
        slopes = (next(products) / next(products)).median(axis=1)
        rows[name] = (
            (hidden.std() / hidden.mean()).median(),
            slopes.iloc[(slopes - 1).abs().argmax()],
        )
    return pd.DataFrame(rows, ["CV of hidden QCs", "slope"]).T


def main() -> None:
    rows = [
        {"study": name, "batch": batch}
        | figures(simulate_batches(replace(design, seed=seed)), batch)
        for name, design in STUDIES.items()
        for seed in range(SEEDS)
        for batch in ("none", "auto")
    ]
    print(pd.DataFrame(rows).groupby(["study", "batch"], sort=False).mean().round(4).to_string())
    print(lipids().round(3))


if __name__ == "__main__":
    main()
