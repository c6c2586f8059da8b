"""The tables of identifications, their fragments and their proteins, and the assay list."""

from collections.abc import Iterable

import pandas as pd

from dia_plugins.data.columns import IDENTIFICATIONS
from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.search.identifications import Identification
from skyline_tool.exports.components import PEPTIDE_COLUMNS
from skyline_tool.formats.libraries.blib import modified_sequence

_SAME_MZ = 0.03
_IDENTIFICATION_TYPES = {one.name: one.kind for one in IDENTIFICATIONS}
_FRAGMENT_COLUMNS = (
    *("PeptideModifiedSequence", "PrecursorCharge", "Component", "FragmentIon", "ProductCharge"),
    *("ProductMz", "ObservedMz", "Intensity"),
)
_ASSAY_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "PrecursorMz", "ProductMz", "PrecursorCharge"),
    *("ProductCharge", "FragmentName", "LibraryIntensity", "iRT"),
)


def identification_table(best: pd.DataFrame, settings: LibrarySettings) -> pd.DataFrame:
    """The library holds the targets that pass at every level. A shared peptide has no group."""
    passes = (best.study_q <= settings.fdr) & (best.peptide_q <= settings.peptide_fdr)
    passes &= (best.protein_q <= settings.protein_fdr) | (settings.protein_fdr == 1)
    table = best.assign(
        ProteinName=best.proteins.str.join(";"),
        Component=best.component + 1,  # 0 where only the scans show it
        Score=best.score,
        QValue=best.study_q,
        RetentionTime=best.common_s / 60,
        InLibrary=passes & ~best.IsDecoy,
        PeptideQValue=best.peptide_q,
        ProteinGroup=best.group,
        ProteinQValue=best.protein_q,
    )
    return table[list(_IDENTIFICATION_TYPES)].astype(_IDENTIFICATION_TYPES).round(6)


def no_identifications() -> pd.DataFrame:
    return pd.DataFrame(columns=list(_IDENTIFICATION_TYPES)).astype(_IDENTIFICATION_TYPES)


def protein_table(identifications: pd.DataFrame) -> pd.DataFrame:
    """The groups of targets, with their own peptides in the library; the surest first."""
    targets = identifications[~identifications.IsDecoy & (identifications.ProteinGroup != "")]
    peptides = targets.PeptideModifiedSequence.where(targets.InLibrary)
    groups = targets.assign(Peptides=peptides).groupby("ProteinGroup", sort=False)
    columns = {"Score": "max", "ProteinQValue": "min", "Peptides": "nunique"}
    return groups.agg(columns).reset_index()


def with_peptides(components: pd.DataFrame, identifications: pd.DataFrame) -> pd.DataFrame:
    """Each component gets the first of its identifications, whose precursor overrules a guess."""
    ion = ["PrecursorMz", "PrecursorCharge"]
    best = identifications.drop_duplicates("Component").set_index("Component")
    best = best.reindex(components.Component).set_axis(components.index)
    table = components.assign(**{name: best[name] for name in PEPTIDE_COLUMNS})
    guessed, known = (own[ion].astype(float) for own in (components, best))
    is_wrong = known.PrecursorMz.notna() & ~(abs(guessed - known) < _SAME_MZ).all(axis=1)
    table[ion] = guessed.mask(is_wrong, known)
    table["PrecursorSource"] = table.PrecursorSource.mask(is_wrong, "peptide")
    return table.astype({"PrecursorCharge": "Int64"})


def fragment_table(accepted: Iterable[Identification]) -> pd.DataFrame:
    rows = []
    for one in accepted:
        head = modified_sequence(*one.peptide), one.charge, one.component + 1
        rows += [(*head, i.name, i.charge, i.mz, i.observed_mz, i.intensity) for i in one.fragments]
    return pd.DataFrame(rows, columns=_FRAGMENT_COLUMNS).round(5)


def assay_table(assays: Iterable[Identification]) -> pd.DataFrame:
    """Each peptide is under its first protein, and its iRT is its time in minutes."""
    rows = []
    for one in assays:
        head = one.proteins[0], modified_sequence(*one.peptide), one.precursor_mz
        rows += [
            (*head, i.mz, one.charge, i.charge, i.name, i.intensity, one.time_s / 60)
            for i in one.fragments
        ]
    table = pd.DataFrame(rows, columns=_ASSAY_COLUMNS).round(6).round({"LibraryIntensity": 1})
    return table.sort_values(
        ["ProteinName", "PeptideModifiedSequence", "PrecursorMz"], kind="stable"
    )
