"""`skydia library --fasta`: search the components, and write what is identified."""

import hashlib
from collections.abc import Iterable, Mapping
from pathlib import Path

import pandas as pd

from dia_plugins.deconvolution.components import Component
from dia_plugins.deconvolution.survey import Calibration
from dia_plugins.identification.rescoring import Identification, identify
from dia_plugins.identification.scrambling import peptides_of, scrambled
from dia_plugins.identification.search import search
from dia_plugins.identification.settings import LibrarySettings
from skyline_tool.execution.workers import available_cores
from skyline_tool.exports import library_entries as entries
from skyline_tool.exports.components import PEPTIDE_COLUMNS
from skyline_tool.formats.delimited import write_table
from skyline_tool.stages.job import Job

# The bins do not show an instrument's calibration error, and a component averages many scans.
_TOLERANCE_PPM = 20.0, 40.0


def add_library(
    job: Job,
    table: pd.DataFrame,
    components: Iterable[Component],
    fasta: Path,
    proteins: Mapping[str, str],
    calibration: Calibration,
    settings: LibrarySettings,
) -> pd.DataFrame:
    """Returns the table of components with their peptides. `components` is read several times."""
    measured_ppm = min(max(calibration.tolerance_ppm, _TOLERANCE_PPM[0]), _TOLERANCE_PPM[1])
    tolerance_ppm = settings.search_tolerance_ppm or measured_ppm

    def identified(among: Mapping[str, str]) -> list[Identification]:
        job.progress.say(f"Searching {len(table):,} spectra against {len(among):,} proteins.")
        queries = search(
            components, among, settings, tolerance_ppm, job.workers or available_cores()
        )
        return identify(queries, components, tolerance_ppm, settings.seed)

    def write_library(found: Iterable[Identification], name: str) -> list[entries.Accepted]:
        passed = (one for one in found if one.q_value <= settings.fdr and not one.match.is_decoy)
        accepted = list(entries.with_spectra(passed, components, tolerance_ppm))
        if accepted:
            path = job.folder.staged / "skyline" / name
            entries.write_library(accepted, job.paths, calibration, path)
        return accepted

    found = identified(proteins)
    _write_assays(job, write_library(found, "library.blib"), settings.fdr)
    if settings.scramble:
        real = peptides_of(proteins, settings)
        hits = identified(scrambled(proteins, settings))
        false = (one for one in hits if one.match.peptide.residues.replace("I", "L") not in real)
        job.record["counts"]["scrambled_precursors"] = len(write_library(false, "scrambled.blib"))
    with fasta.open("rb") as file:
        digest = hashlib.file_digest(file, "sha256").hexdigest()
    job.record["fasta"] = {"path": str(fasta.resolve()), "sha256": digest}
    return _write_identifications(job, table, found, settings.fdr)


def _write_assays(job: Job, accepted: list[entries.Accepted], fdr: float) -> None:
    matches = [one.found.match for one in accepted]
    job.record["counts"] |= {
        "components_identified": len({one.found.component for one in accepted}),
        "library_precursors": len(matches),
        "library_peptides": len({match.peptide for match in matches}),
        "library_proteins": len({match.proteins[0] for match in matches}),
    }
    write_table(entries.fragment_table(accepted), job.folder.staged / "tables/fragments.csv")
    if not accepted:
        job.ledger.note(
            f"No peptide passed {100 * fdr:g}% FDR, which takes at least {1 / fdr:.0f} of them, so "
            "there is no library. Check the FASTA file, the enzyme and the modifications."
        )
        return
    assays = entries.assay_table(accepted)
    write_table(assays, job.folder.staged / "skyline/assays.csv", verbatim=True)
    listed = len(assays.drop_duplicates(["PeptideModifiedSequence", "PrecursorCharge"]))
    job.ledger.skip("precursors in the assay list: under 4 usable ions", len(accepted) - listed)


def _write_identifications(
    job: Job, table: pd.DataFrame, found: list[Identification], fdr: float
) -> pd.DataFrame:
    rows = entries.identification_table(found).merge(table[["Component", "RetentionTime"]], "left")
    rows["InLibrary"] = [one.q_value <= fdr and not one.match.is_decoy for one in found]
    write_table(rows, job.folder.staged / "tables/identifications.csv")
    best = rows.loc[rows.InLibrary.astype(bool)].drop_duplicates("Component")
    peptides = best[["Component", *PEPTIDE_COLUMNS]]
    return table.drop(columns=PEPTIDE_COLUMNS).merge(peptides, "left", "Component")
