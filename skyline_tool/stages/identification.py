"""`skydia library --fasta`: search the components, and write what is identified."""

from collections.abc import Iterable, Mapping

import pandas as pd

from dia_plugins.deconvolution.components import Component
from dia_plugins.deconvolution.survey import Calibration
from dia_plugins.identification.library import Accepted, LibrarySearch, assays_of, entries_of
from dia_plugins.identification.settings import LibrarySettings
from skyline_tool.execution.workers import available_cores
from skyline_tool.exports import library_entries as tables
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.libraries.blib import write_blib
from skyline_tool.stages.job import Job


def search_of(
    job: Job, components: Iterable[Component], calibration: Calibration, settings: LibrarySettings
) -> LibrarySearch:
    return LibrarySearch(components, calibration, settings, job.cores or available_cores())


def build_library(
    job: Job, search: LibrarySearch, proteins: Mapping[str, str], components: pd.DataFrame
) -> pd.DataFrame:
    """Returns the table of components with their peptides."""
    job.progress.say(f"Searching {len(components):,} spectra against {len(proteins):,} proteins.")
    found = search.identify(proteins)
    accepted = search.accept(found)
    _write_library(job, accepted, search.calibration, "library.blib")
    _write_assays(job, accepted, search.settings.fdr)
    if search.settings.scramble:
        job.progress.say("Searching them against the scrambled proteins.")
        false = search.accept(search.identify_scrambled(proteins))
        _write_library(job, false, search.calibration, "scrambled.blib")
        job.record["counts"]["scrambled_precursors"] = len(false)
    table = tables.identification_table(found, components)
    table["InLibrary"] = pd.Series(map(search.passes, found), dtype=bool)
    write_table(table, job.folder.staged / "tables/identifications.csv")
    return tables.with_peptides(components, table[table.InLibrary])


def _write_library(job: Job, accepted: list[Accepted], calibration: Calibration, name: str) -> None:
    if accepted:
        sources = [str(path.resolve()) for path in job.paths]
        write_blib(entries_of(accepted, calibration), job.folder.staged / "skyline" / name, sources)


def _write_assays(job: Job, accepted: list[Accepted], fdr: float) -> None:
    matches = [one.found.match for one in accepted]
    job.record["counts"] |= {
        "components_identified": len({one.found.component for one in accepted}),
        "library_precursors": len(matches),
        "library_peptides": len({match.peptide for match in matches}),
        "library_proteins": len({match.proteins[0] for match in matches}),
    }
    write_table(tables.fragment_table(accepted), job.folder.staged / "tables/fragments.csv")
    if not accepted:
        job.ledger.note(
            f"No peptide passed {100 * fdr:g}% FDR, which takes at least {1 / fdr:.0f} of them, so "
            "there is no library. Check the FASTA file, the enzyme and the modifications."
        )
        return
    assays = list(assays_of(accepted))
    write_table(tables.assay_table(assays), job.folder.staged / "skyline/assays.csv", verbatim=True)
    job.ledger.skip(
        "precursors in the assay list: under 4 usable ions", len(accepted) - len(assays)
    )
