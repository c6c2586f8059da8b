"""What to tell the user about the search for a library."""

from collections.abc import Iterator, Sequence

from dia_plugins.identification.error_rates import Identification
from dia_plugins.identification.library import passes
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.identification.spectra import NO_COMPONENT, MassErrors
from skyline_tool.ledger import Record, Urgent

_LARGE_ERROR_PPM = 10.0
_LOOSE_FDR = 0.05
OWN_LIBRARY = Urgent(
    "The library was made from these very runs, so its false entries are found again, and no decoy "
    "stands for them. The true error is up to the q-values plus the library's own FDR."
)


def mass_error_record(errors: MassErrors) -> Record:
    return {
        f"{level}_{name}": round(value, 2) if one.peptides or name != "error_ppm" else None
        for level, one in (("ms1", errors.ms1), ("ms2", errors.fragments))
        for name, value in (("error_ppm", one.median_ppm), ("tolerance_ppm", one.tolerance_ppm))
    }


def mass_error_notes(errors: MassErrors, has_ms1: bool) -> Iterator[str]:
    if not errors.fragments.peptides:
        yield (
            "The first search found too few peptides to recalibrate masses, so they were matched "
            f"as they are, within {errors.fragments.tolerance_ppm:.0f} ppm."
        )
    elif has_ms1 and not errors.ms1.peptides:
        yield "MS1 shows too few of the identified precursors to be recalibrated."
    for level, one in (("MS1", errors.ms1), ("MS2", errors.fragments)):
        if abs(one.median_ppm) > _LARGE_ERROR_PPM:
            yield Urgent(
                f"{level} masses are off by {one.median_ppm:+.0f} ppm. They are corrected here and "
                "in the exported spectra, but Skyline extracts from the runs as they are."
            )


def library_counts(found: Sequence[Identification], settings: LibrarySettings) -> Record:
    passed = [one for one in found if passes(one, settings)]
    components = [one.match.component for one in passed]
    return {
        "components_identified": len(set(components) - {NO_COMPONENT}),
        "library_precursors": len(passed),
        "library_precursors_without_component": components.count(NO_COMPONENT),
        "library_peptides": len({one.match.peptide for one in passed}),
        "library_proteins": len({one.proteins[0] for one in passed}),
        "peptides_at_fdr": len(
            {one.match.peptide for one in passed if one.peptide_q_value <= settings.fdr}
        ),
        "protein_groups_at_fdr": len(
            {one.protein_group for one in passed if one.protein_q_value <= settings.fdr}
        ),
    }


def why_no_library(found: Sequence[Identification], settings: LibrarySettings) -> str:
    def passing(fdr: float) -> int:
        return sum(one.q_value <= fdr and not one.match.is_decoy for one in found)

    rate = f"{100 * settings.fdr:g}% FDR"
    if count := passing(settings.fdr):
        return (
            f"{count:,} precursors pass {rate}, but none passes peptide_fdr and protein_fdr, so "
            "there is no library. Raise those under [library] in the settings file."
        )
    head = (
        f"No precursor passes {rate}, which takes at least {1 / settings.fdr:.0f} of them, so "
        "there is no library."
    )
    if count := passing(_LOOSE_FDR):
        return (
            f"{head} {count:,} pass at {_LOOSE_FDR:.0%}: to keep them, set fdr = {_LOOSE_FDR} "
            "under [library] in the settings file."
        )
    also = f" None passes at {_LOOSE_FDR:.0%} either." if settings.fdr < _LOOSE_FDR else ""
    return (
        f"{head}{also} The runs may be too short or too weak, or else the FASTA file, the enzyme "
        "or the modifications do not suit them."
    )
