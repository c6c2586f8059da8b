"""Write the library that `skydia library --fasta` has identified, with its tables."""

import pandas as pd

from dia_plugins.parafac.settings import LibrarySettings
from dia_plugins.search.identifications import Identification, assays_of
from skyline_tool.commands.advice import library as advice
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.library_precursors import Identified
from skyline_tool.exports import library_entries as tables
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.libraries.blib import write_blib


def write_library(
    job: Job,
    found: Identified,
    control: Identified | None,
    components: pd.DataFrame,
    settings: LibrarySettings,
) -> pd.DataFrame:
    """Returns the table of components with their peptides."""
    (table, accepted), folder = found, job.folder.staged / "tables"
    write_table(table, folder / "identifications.csv")
    write_table(tables.protein_table(table), folder / "protein_groups.csv")
    write_table(tables.fragment_table(accepted), folder / "fragments.csv")
    job.record["counts"] |= advice.library_counts(table, settings.fdr)
    if control:
        _write_blib(job, control.accepted, "scrambled.blib")
        job.record["counts"]["scrambled_precursors"] = len(control.accepted)
    if accepted:
        _write_blib(job, accepted, "library.blib")
        assays = list(assays_of(accepted))
        write_table(
            tables.assay_table(assays), job.folder.staged / "skyline/assays.csv", verbatim=True
        )
        job.ledger.skip(
            "precursors in the assay list: under 4 usable ions", len(accepted) - len(assays)
        )
    else:
        job.ledger.warn(advice.why_no_library(table, settings.fdr))
    return tables.with_peptides(components, table[table.InLibrary])


def _write_blib(job: Job, accepted: list[Identification], name: str) -> None:
    if accepted:
        entries = [one.entry() for one in sorted(accepted, key=lambda one: one.time_s)]
        sources = [str(path.resolve()) for path in job.paths]
        write_blib(entries, job.folder.staged / "skyline" / name, sources)
