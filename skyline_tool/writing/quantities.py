"""Tables of fragment and protein quantities."""

import numpy as np
import pandas as pd

from dia_plugins.arrays import Records
from dia_plugins.quantification.proteins import max_lfq, top_three
from skyline_tool.ledger import Ledger
from skyline_tool.writing.tables import OF_RUN

PROTEIN_COLUMNS = (
    *("ProteinGroup", "IsotopeLabelType", "ReplicateName", "FileName"),
    *(
        "Quantity",
        "NormalizedQuantity",
        "Top3Quantity",
        "Precursors",
        "ProteinQValue",
        "SampleName",
    ),
)
_FOR_MSSTATS = [
    *("peak", "analyte", "label", "run", "trusted", "ProteinGroup", "peptide", "PrecursorCharge"),
    *("IsotopeLabelType", "Condition", "BioReplicate", "ReplicateName", "FileName"),
]


def fragment_table(
    fragments: Records, peaks: pd.DataFrame, transitions: pd.DataFrame
) -> pd.DataFrame:
    """The fragments of the given peaks, with the columns of their peak and their transition."""
    keys = ["analyte", "label", "transition"]
    named = [*keys, "FragmentIon", "ProductCharge", "ProductMz", "PrecursorMz", "ModifiedSequence"]
    return (
        pd.DataFrame(fragments)
        .merge(peaks, on="peak")
        .merge(transitions[named].drop_duplicates(keys), on=keys)
    )


def protein_table(peaks: pd.DataFrame) -> pd.DataFrame:
    """One row per protein group, label and run in which it was measured. Labels never mix."""
    keys = ["ProteinGroup", "IsotopeLabelType"]
    peaks = peaks.assign(group=peaks.groupby(keys).ngroup()).sort_values(
        ["group", "run"], kind="stable"
    )
    q = peaks.ProteinQValue if "ProteinQValue" in peaks else pd.Series(np.nan, peaks.index)
    table = peaks.assign(ProteinQValue=q.groupby(peaks.group).transform("min"))
    table = table.drop_duplicates(["group", "run"])[[*keys, *OF_RUN, "ProteinQValue"]]
    analytes, runs, trusted, quantities = (
        peaks[name].to_numpy() for name in ("analyte", "run", "trusted", "Quantity")
    )
    scores = peaks.Score.fillna(-np.inf).to_numpy() if "Score" in peaks else np.zeros(len(peaks))
    columns = [np.zeros((3, 0))]
    for rows in (
        np.split(np.arange(len(peaks)), np.flatnonzero(np.diff(peaks.group)) + 1)
        if len(peaks)
        else ()
    ):
        at = tuple(np.unique(numbers[rows], return_inverse=True)[1] for numbers in (analytes, runs))
        every, sure, score = np.full((3, at[0].max() + 1, at[1].max() + 1), np.nan)
        every[at], score[at] = quantities[rows], scores[rows]
        sure[at] = np.where(trusted[rows], quantities[rows], np.nan)
        # As published, Top 3 falls back to the best-scoring precursor in a run where none passes.
        best = every[np.nan_to_num(score, nan=-np.inf).argmax(0), np.arange(every.shape[1])]
        count = np.isfinite(sure).sum(0)
        top = np.where((count == 0) & count.any(), best, top_three(sure))
        columns.append(np.array([max_lfq(sure), top, count]))
    lfq, top, count = np.concatenate(columns, 1)
    return table.assign(
        Quantity=lfq.round(3), Top3Quantity=top.round(3), Precursors=count.astype(int)
    )


def msstats_table(
    selected: Records, peaks: pd.DataFrame, transitions: pd.DataFrame, ledger: Ledger
) -> pd.DataFrame:
    """The ten columns that MSstats' dataProcess reads. What was not detected is missing."""
    fragments = fragment_table(selected, peaks[_FOR_MSSTATS], transitions)
    known = fragments.IsotopeLabelType.isin(("light", "heavy"))
    ledger.skip(
        "rows left out of msstats.csv, which knows only light and heavy", int((~known).sum())
    )
    rows = fragments[known & fragments.trusted.groupby(fragments.analyte).transform("any")]
    if (rows.Condition == "").any():
        ledger.note(
            "Fill in Condition in msstats.csv, or export the replicate annotation Condition."
        )
    runs = rows.drop_duplicates("run").set_index("run")
    names = runs.FileName.where(runs.FileName != "", runs.ReplicateName)
    names = names.where(~names.duplicated(keep=False), names + "_" + (runs.index + 1).astype(str))
    # Two fragments may share a name and a charge, and MSstats would take them for one.
    twin = rows.groupby(["peak", "FragmentIon", "ProductCharge"], dropna=False).cumcount()
    return pd.DataFrame(
        {
            "ProteinName": rows.ProteinGroup,
            "PeptideSequence": rows.peptide,
            "PrecursorCharge": rows.PrecursorCharge,
            "FragmentIon": rows.FragmentIon.where(
                twin == 0, rows.FragmentIon + "_" + (twin + 1).astype(str)
            ),
            "ProductCharge": rows.ProductCharge,
            "IsotopeLabelType": rows.IsotopeLabelType.str[0].str.upper(),
            "Condition": rows.Condition.replace("", "Unknown"),
            "BioReplicate": rows.BioReplicate.where(rows.BioReplicate != "", rows.ReplicateName),
            "Run": rows.run.map(names),
            "Intensity": rows.quantity.round(3).where(rows.trusted),
        }
    )
