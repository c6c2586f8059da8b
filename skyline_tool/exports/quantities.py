"""Tables of fragment and protein quantities."""

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.arrays import Records
from dia_plugins.confidence.protein_groups import SHARED
from skyline_tool.exports.schemas import MSSTATS, OF_RUN, conformed
from skyline_tool.ledger import Ledger

_TRANSITION = ["analyte", "label", "transition"]


def fragment_table(
    fragments: Records, peaks: pd.DataFrame, transitions: pd.DataFrame
) -> pd.DataFrame:
    """The fragments of the given peaks, with the columns of their peak and their transition."""
    named = [*_TRANSITION, "FragmentIon", "ProductCharge", "ProductMz", "PrecursorMz"]
    transitions = transitions[[*named, "ModifiedSequence"]].drop_duplicates(_TRANSITION)
    own = pd.DataFrame(fragments[np.isin(fragments["peak"], peaks.peak)])
    return own.merge(peaks.drop(columns="PrecursorMz"), on="peak").merge(
        transitions, on=_TRANSITION
    )


def protein_table(proteins: Records, groups: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """From rows of PROTEIN, and the names of their groups and runs."""
    table = (
        pd.DataFrame(proteins)
        .join(groups, "group")
        .join(runs.filter([*OF_RUN, "Normalized"]), "run")
    )
    return table.assign(
        Quantity=table.quantity.round(3),
        NormalizedQuantity=table.normalized.round(3),
        Top3Quantity=table.top_three.round(3),
        Precursors=table.precursors,
    )


def msstats_table(
    fragments: Records,
    peaks: pd.DataFrame,
    transitions: pd.DataFrame,
    runs: pd.DataFrame,
    ledger: Ledger,
) -> pa.Table:
    """The columns that MSstats' dataProcess reads. What is not usable is missing.

    It is the largest table, so names are looked up only once its rows are settled.
    """
    ions = transitions.drop_duplicates(_TRANSITION, ignore_index=True)
    of_peaks = peaks.loc[
        peaks.ProteinGroup != SHARED, ["peak", "analyte", "label", "run", "Usable"]
    ]
    rows = pd.DataFrame(fragments).merge(of_peaks, on="peak")
    ion = pd.MultiIndex.from_frame(ions[_TRANSITION]).get_indexer(
        pd.MultiIndex.from_frame(rows[_TRANSITION])
    )
    is_known = ions.IsotopeLabelType.isin(("light", "heavy")).to_numpy()[ion]
    ledger.skip("rows left out of msstats.csv, which knows only light and heavy", (~is_known).sum())
    is_irt = (ions.StandardType.str.lower() == "irt").to_numpy()[ion]
    ledger.skip("rows of iRT standards left out of msstats.csv", (is_known & is_irt).sum())
    is_kept = is_known & ~is_irt & rows.analyte.isin(rows.analyte[rows.Usable])
    rows, ion = rows[is_kept], ion[is_kept]
    if (runs.Condition == "").to_numpy()[rows.run].any():
        ledger.note(
            "Fill in Condition in msstats.csv, or export the replicate annotation Condition."
        )
    columns = {"Intensity": pa.array(rows.quantity.round(3).where(rows.Usable), pa.float64())}
    sides = (_msstats_ions(ions, np.unique(ion)), ion), (_msstats_runs(runs), rows.run.to_numpy())
    for side, at in sides:
        own = conformed(side, MSSTATS).take(at)
        columns |= dict(zip(own.column_names, own.columns, strict=True))
    return pa.table(columns, schema=MSSTATS)


def _msstats_ions(ions: pd.DataFrame, used: np.ndarray) -> pd.DataFrame:
    """Two precursors or fragments may share a name, and MSstats would take them for one."""
    alike = ions.iloc[used].groupby(
        ["analyte", "label", "FragmentIon", "ProductCharge"], dropna=False
    )
    twin = alike.cumcount().reindex(ions.index, fill_value=0)
    return ions.assign(
        ProteinName=ions.ProteinGroup,
        PeptideSequence=_numbered(ions.peptide, ions.namesake),
        FragmentIon=_numbered(ions.FragmentIon, twin),
        IsotopeLabelType=ions.IsotopeLabelType.str[0].str.upper(),
    )


def _numbered(names: "pd.Series[str]", twin: "pd.Series[int]") -> "pd.Series[str]":
    return names.mask(twin > 0, names + "_" + (twin + 1).astype(str))


def _msstats_runs(runs: pd.DataFrame) -> pd.DataFrame:
    return runs.assign(
        Fraction=runs.fraction + 1,
        Condition=runs.Condition.replace("", "Unknown"),
        BioReplicate=runs.BioReplicate.where(runs.BioReplicate != "", runs.ReplicateName),
    )
