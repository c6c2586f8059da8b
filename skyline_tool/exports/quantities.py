"""Tables of fragment and protein quantities."""

import numpy as np
import pandas as pd

from dia_plugins.arrays import Records
from dia_plugins.confidence.protein_groups import SHARED
from dia_plugins.quantification.proteins import max_lfq, top_three
from skyline_tool.exports.tables import OF_RUN
from skyline_tool.ledger import Ledger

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
    *("peak", "analyte", "label", "run", "Usable", "ProteinGroup", "peptide", "PrecursorCharge"),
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


def protein_table(peaks: pd.DataFrame, ledger: Ledger) -> pd.DataFrame:
    """One row per protein group, label and run in which it was measured. Labels never mix."""
    keys, peaks = ["ProteinGroup", "IsotopeLabelType"], peaks[peaks.ProteinGroup != SHARED]
    peaks = peaks.assign(group=peaks.groupby(keys).ngroup()).sort_values(
        ["group", "run"], kind="stable"
    )
    counted, q = peaks.Usable, pd.Series(np.nan, peaks.index)
    if "ProteinQValue" in peaks and peaks.QValue.notna().any():
        q, counted = peaks.ProteinQValue, counted & peaks.protein_passes
        ledger.skip(
            "protein groups with usable peaks but no quantity: their q-value is too high",
            peaks.group[peaks.Usable].nunique() - peaks.group[counted].nunique(),
        )
    table = peaks.assign(ProteinQValue=q.groupby(peaks.group).transform("min"))
    table = table.drop_duplicates(["group", "run"])[[*keys, *OF_RUN, "ProteinQValue"]]
    analytes, runs = peaks.analyte.to_numpy(), peaks.run.to_numpy()
    quantities, columns = peaks.Quantity.where(counted).to_numpy(), [np.zeros((3, 0))]
    for rows in filter(
        len, np.split(np.arange(len(peaks)), np.flatnonzero(np.diff(peaks.group)) + 1)
    ):
        at = tuple(np.unique(numbers[rows], return_inverse=True)[1] for numbers in (analytes, runs))
        own = np.full((at[0].max() + 1, at[1].max() + 1), np.nan)
        own[at] = quantities[rows]
        columns.append(np.array([max_lfq(own), top_three(own), np.isfinite(own).sum(0)]))
    lfq, top, count = np.concatenate(columns, 1)
    ledger.skip(
        "protein quantities left empty: the run shares no usable precursor with the others",
        int((np.isnan(lfq) & (count > 0)).sum()),
    )
    return table.assign(
        Quantity=lfq.round(3), Top3Quantity=top.round(3), Precursors=count.astype(int)
    )


def msstats_table(
    fitted: Records, peaks: pd.DataFrame, transitions: pd.DataFrame, ledger: Ledger
) -> pd.DataFrame:
    """The ten columns that MSstats' dataProcess reads. What is not usable is missing."""
    unique = peaks.loc[peaks.ProteinGroup != SHARED, _FOR_MSSTATS]
    fragments = fragment_table(fitted, unique, transitions)
    known = fragments.IsotopeLabelType.isin(("light", "heavy"))
    ledger.skip(
        "rows left out of msstats.csv, which knows only light and heavy", int((~known).sum())
    )
    rows = fragments[known & fragments.Usable.groupby(fragments.analyte).transform("any")]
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
            "Intensity": rows.quantity.round(3).where(rows.Usable),
        }
    )
