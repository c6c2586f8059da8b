"""The tables of identifications and of their fragments, and the assay list."""

from collections.abc import Iterable

import pandas as pd

from dia_plugins.identification.library import Accepted, Assay
from dia_plugins.identification.rescoring import Identification
from dia_plugins.identification.search import Match
from skyline_tool.exports.components import PEPTIDE_COLUMNS
from skyline_tool.formats.libraries.blib import modified_sequence

_IDENTIFICATION_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "PrecursorCharge", "IsDecoy", "Component"),
    *("PrecursorMz", "Score", "QValue"),
)
_FRAGMENT_COLUMNS = (
    *("PeptideModifiedSequence", "PrecursorCharge", "Component", "FragmentIon", "ProductCharge"),
    *("ProductMz", "ObservedMz", "Intensity"),
)
_ASSAY_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "PrecursorMz", "ProductMz", "PrecursorCharge"),
    *("ProductCharge", "FragmentName", "LibraryIntensity", "iRT"),
)


def identification_table(found: Iterable[Identification], components: pd.DataFrame) -> pd.DataFrame:
    rows = [
        (
            *(";".join(match.proteins), _sequence(match), match.charge, match.is_decoy, at + 1),
            *(round(match.precursor_mz, 5), score, round(q_value, 6)),
        )
        for at, match, score, q_value in found
    ]
    table = pd.DataFrame(rows, columns=_IDENTIFICATION_COLUMNS)
    table = table.astype({"Component": int, "IsDecoy": bool, "QValue": float})
    return table.merge(components[["Component", "RetentionTime"]], "left")


def with_peptides(components: pd.DataFrame, identifications: pd.DataFrame) -> pd.DataFrame:
    """Each component gets the first of its identifications."""
    peptides = identifications.drop_duplicates("Component")[["Component", *PEPTIDE_COLUMNS]]
    return components.drop(columns=PEPTIDE_COLUMNS).merge(peptides, "left", "Component")


def fragment_table(accepted: Iterable[Accepted]) -> pd.DataFrame:
    rows = []
    for found, _, ions in accepted:
        head = _sequence(found.match), found.match.charge, found.component + 1
        rows += [(*head, i.name, i.charge, i.mz, i.observed_mz, i.intensity) for i in ions]
    return pd.DataFrame(rows, columns=_FRAGMENT_COLUMNS).round(5)


def assay_table(assays: Iterable[Assay]) -> pd.DataFrame:
    """Each peptide is under its first protein, and its iRT is its time in minutes."""
    rows = []
    for match, time_min, ions in assays:
        head = match.proteins[0], _sequence(match), match.precursor_mz
        rows += [(*head, i.mz, match.charge, i.charge, i.name, i.intensity, time_min) for i in ions]
    table = pd.DataFrame(rows, columns=_ASSAY_COLUMNS).round(6).round({"LibraryIntensity": 1})
    return table.sort_values(
        ["ProteinName", "PeptideModifiedSequence", "PrecursorMz"], kind="stable"
    )


def _sequence(match: Match) -> str:
    return modified_sequence(*match.peptide)
