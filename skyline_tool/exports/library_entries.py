"""The tables of identifications, their fragments and their proteins, and the assay list."""

from collections.abc import Iterable

import pandas as pd

from dia_plugins.identification.error_rates import Identification
from dia_plugins.identification.evidence import Candidate
from dia_plugins.identification.library import Accepted, Assay
from dia_plugins.scoring.protein_groups import SHARED
from skyline_tool.exports.components import PEPTIDE_COLUMNS
from skyline_tool.formats.libraries.blib import modified_sequence

_DECOY_PREFIX = "rev_"
_SAME_MZ = 0.03
_IDENTIFICATION_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "PrecursorCharge", "IsDecoy", "Component"),
    *("PrecursorMz", "Score", "QValue", "RetentionTime", "InLibrary"),
    *("PeptideQValue", "ProteinGroup", "ProteinQValue"),
)
_FRAGMENT_COLUMNS = (
    *("PeptideModifiedSequence", "PrecursorCharge", "Component", "FragmentIon", "ProductCharge"),
    *("ProductMz", "ObservedMz", "Intensity"),
)
_ASSAY_COLUMNS = (
    *("ProteinName", "PeptideModifiedSequence", "PrecursorMz", "ProductMz", "PrecursorCharge"),
    *("ProductCharge", "FragmentName", "LibraryIntensity", "iRT"),
)


def identification_table(
    found: Iterable[Identification], in_library: Iterable[bool], components: pd.DataFrame
) -> pd.DataFrame:
    """A precursor has its component's time. `Component` is 0 where only the scans show it."""
    times_min = dict(zip(components.Component, components.RetentionTime, strict=True))

    def row(one: Identification, is_in: bool) -> tuple[object, ...]:
        match, number = one.match, one.match.component + 1
        group = () if one.protein_group == SHARED else one.protein_group.split(";")
        return (
            *(_names(one.proteins, match), _sequence(match), match.charge, match.is_decoy, number),
            *(round(match.peptide.mz(match.charge), 5), one.score, one.q_value),
            *(times_min.get(number, round(match.time_s / 60, 5)), is_in),
            *(one.peptide_q_value, _names(group, match), one.protein_q_value),
        )

    table = pd.DataFrame(map(row, found, in_library), columns=_IDENTIFICATION_COLUMNS)
    rates = dict.fromkeys(("QValue", "PeptideQValue", "ProteinQValue"), float)
    return table.astype({"Component": int, "IsDecoy": bool, "InLibrary": bool} | rates).round(6)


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


def fragment_table(accepted: Iterable[Accepted]) -> pd.DataFrame:
    rows = []
    for found, _, ions in accepted:
        head = _sequence(found.match), found.match.charge, found.match.component + 1
        rows += [(*head, i.name, i.charge, i.mz, i.observed_mz, i.intensity) for i in ions]
    return pd.DataFrame(rows, columns=_FRAGMENT_COLUMNS).round(5)


def assay_table(assays: Iterable[Assay]) -> pd.DataFrame:
    """Each peptide is under its first protein, and its iRT is its time in minutes."""
    rows = []
    for found, time_min, ions in assays:
        match = found.match
        head = found.proteins[0], _sequence(match), match.peptide.mz(match.charge)
        rows += [(*head, i.mz, match.charge, i.charge, i.name, i.intensity, time_min) for i in ions]
    table = pd.DataFrame(rows, columns=_ASSAY_COLUMNS).round(6).round({"LibraryIntensity": 1})
    return table.sort_values(
        ["ProteinName", "PeptideModifiedSequence", "PrecursorMz"], kind="stable"
    )


def _names(proteins: Iterable[str], match: Candidate) -> str:
    return ";".join(_DECOY_PREFIX * match.is_decoy + name for name in proteins)


def _sequence(match: Candidate) -> str:
    return modified_sequence(*match.peptide)
