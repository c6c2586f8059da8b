"""What MSstats 4.13's dataProcess makes of a table, without normalization.

It follows that package's rules for features, labels and missing cells. On the tables of the public
documents, it gives the same proteins and runs as the package does.
"""

import numpy as np
import pandas as pd

FEATURE = ["PeptideSequence", "PrecursorCharge", "FragmentIon", "ProductCharge"]


def data_process(table, censored="0"):
    """Log2 abundances by protein and run."""
    assert censored == "0", "empty cells would be imputed as low values"
    labels = sorted(table.IsotopeLabelType.unique())
    assert len(labels) <= 2, "it knows only label-free and reference-labelled studies"
    assert table[["Condition", "BioReplicate", "Run", "ProteinName"]].notna().all(axis=None)
    assert table.groupby(FEATURE, dropna=False).ProteinName.nunique().max() == 1
    assert not table.duplicated([*FEATURE, "IsotopeLabelType", "Run"]).any()
    assert not (table.Intensity <= 0).any(), "zeros would be imputed, and enter the runs' medians"
    table = table.assign(
        label=table.IsotopeLabelType if labels[1:] else "L",
        log2=np.log2(table.Intensity.clip(lower=1)),
        feature=table.groupby(FEATURE, dropna=False).ngroup(),
    ).dropna(subset="log2")
    table = table[table.groupby("feature").log2.transform("size") > 2]
    found = {name: _summary(rows, bool(labels[1:])) for name, rows in table.groupby("ProteinName")}
    return pd.DataFrame(found).T.dropna(how="all")


def _summary(rows, is_labelled):
    """A feature needs three values, and two of them light. A standard is subtracted run by run."""
    light = rows[rows.label == "L"]
    rows = rows[rows.feature.map(light.feature.value_counts()) > 1]
    rows = rows[rows.Run.isin(rows.Run[rows.label == "L"])]
    if rows.empty or (is_labelled and "H" not in set(rows.label)):
        return pd.Series(dtype=float)
    levels = _median_polish(rows.pivot(index=["label", "Run"], columns="feature", values="log2"))
    return levels["L"] - levels["H"] + levels["H"].median() if is_labelled else levels["L"]


def _median_polish(cells):
    level = 0
    for _ in range(10):
        level += (step := cells.median(axis=1))
        cells = cells.sub(step, axis=0)
        cells -= cells.median()
    return level
