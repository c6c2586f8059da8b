"""What to tell the user about the search for a library."""

import pandas as pd

from dia_plugins.search.calibration import RunCalibration
from dia_plugins.search.window import Instrument
from skyline_tool.ledger import Ledger, Record, Urgent

_LARGE_ERROR_PPM = 10.0
_LOOSE_FDR = 0.05
OWN_LIBRARY = Urgent(
    "The library was made from these very runs, so its false entries are found again, and no decoy "
    "stands for them. The true error is up to the q-values plus the library's own FDR."
)


def report_mass_errors(
    measured: RunCalibration, used: Instrument, record: Record, ledger: Ledger
) -> None:
    """Of the run by which the components are corrected."""
    levels = ("ms1", measured.ms1, used.ms1), ("ms2", measured.fragments, used.fragments)
    for level, error, own in levels:
        record["calibration"] |= {
            f"{level}_error_ppm": error and round(error.median_ppm, 2),
            f"{level}_tolerance_ppm": own and round(own.tolerance_ppm, 2),
        }
        if error and abs(error.median_ppm) > _LARGE_ERROR_PPM:
            ledger.warn(
                f"{level.upper()} masses are off by {error.median_ppm:+.0f} ppm. They are "
                "corrected here and in the exported spectra, but Skyline extracts from the runs as "
                "they are."
            )
    if not measured.fragments:
        ledger.note(
            "The first search found too few peptides to recalibrate masses, so they were matched "
            f"as they are, within {used.fragments.tolerance_ppm:.0f} ppm."
        )
    elif measured.has_ms1 and not measured.ms1:
        ledger.note("MS1 shows too few of the identified precursors to be recalibrated.")


def library_counts(identifications: pd.DataFrame, fdr: float) -> Record:
    passed = identifications[identifications.InLibrary]
    peptides, components = passed.PeptideModifiedSequence, passed.Component
    return {
        "components_identified": components[components > 0].nunique(),
        "library_precursors": len(passed),
        "library_precursors_without_component": int((components == 0).sum()),
        "library_peptides": peptides.nunique(),
        "library_proteins": len({names.split(";")[0] for names in passed.ProteinName}),
        "peptides_at_fdr": peptides[passed.PeptideQValue <= fdr].nunique(),
        "protein_groups_at_fdr": passed.ProteinGroup[passed.ProteinQValue <= fdr].nunique(),
    }


def why_no_library(identifications: pd.DataFrame, fdr: float) -> str:
    def passing(fdr: float) -> int:
        return int((identifications.QValue[~identifications.IsDecoy] <= fdr).sum())

    rate = f"{100 * fdr:g}% FDR"
    if count := passing(fdr):
        return (
            f"{count:,} precursors pass {rate}, but none passes peptide_fdr and protein_fdr, so "
            "there is no library. Raise those under [library] in the settings file."
        )
    head = (
        f"No precursor passes {rate}, which takes at least {1 / fdr:.0f} of them, so "
        "there is no library."
    )
    if count := passing(_LOOSE_FDR):
        return (
            f"{head} {count:,} pass at {_LOOSE_FDR:.0%}: to keep them, set fdr = {_LOOSE_FDR} "
            "under [library] in the settings file."
        )
    also = f" None passes at {_LOOSE_FDR:.0%} either." if fdr < _LOOSE_FDR else ""
    return (
        f"{head}{also} The runs may be too short or too weak, or else the FASTA file, the enzyme "
        "or the modifications do not suit them."
    )
