"""`skydia library --fasta`: search the components and the scans, and write what is identified."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import pandas as pd

from dia_plugins.data.scans import MS1
from dia_plugins.identification.batches import ExecutionContext
from dia_plugins.identification.digestion import proteins_holding, scrambled
from dia_plugins.identification.error_rates import Identification
from dia_plugins.identification.identifying import PeptideSearch
from dia_plugins.identification.library import Accepted, accept, assays_of, entries_of, passes
from dia_plugins.identification.sage import part_count
from dia_plugins.identification.settings import LibrarySettings
from dia_plugins.parafac.slices import Plan
from skyline_tool.commands.advice import library as advice
from skyline_tool.commands.steps.job import Job
from skyline_tool.exports import library_entries as tables
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.libraries.blib import write_blib
from skyline_tool.store.checkpoints import Checkpoints, save
from skyline_tool.store.unfinished_library import StoredComponents
from skyline_tool.store.workers import Workers, available_cores


@dataclass(frozen=True)
class Identified:
    """The results of the searches, before they are written."""

    plan: Plan
    settings: LibrarySettings
    tolerance_ppm: float
    found: list[Identification]
    scrambled: list[Identification]

    def accepted(
        self, found: Sequence[Identification], components: StoredComponents
    ) -> list[Accepted]:
        passed = (one for one in found if passes(one, self.settings))
        return accept(passed, components, self.tolerance_ppm)


def identify(
    job: Job,
    plan: Plan,
    components: StoredComponents,
    proteins: Mapping[str, str],
    settings: LibrarySettings,
    workers: Workers,
) -> Identified:
    """The stored components lose their mass errors on the way."""
    context = ExecutionContext(
        Checkpoints(job.folder.scratch / "search"), workers.map, job.cores or available_cores()
    )
    job.progress.say(f"Calibrating masses with a first search of {len(proteins):,} proteins.")
    search = PeptideSearch.recalibrated(plan, components, proteins, settings, context)
    errors, has_ms1 = search.errors, any(len(run.times_s(MS1)) for run in plan.runs)
    job.record["calibration"] |= advice.mass_error_record(errors)
    for note in advice.mass_error_notes(errors, has_ms1):
        job.ledger.note(note)
    for path, batch in zip(components.paths, components.batches(), strict=True):
        save([errors.of_component(one) for one in batch], path)

    def searched(among: Mapping[str, str], task: str) -> list[Identification]:
        with job.progress.task(task, len(search.spectra) * part_count(among, settings)) as advance:
            return search.identify(among, replace(context, advance=advance))

    found, false = searched(proteins, "Searching"), []
    if settings.scramble:
        false = searched(scrambled(proteins, settings), "Searching scrambled proteins")
        real = proteins_holding(
            {one.match.peptide.leucine_form for one in false}, proteins, settings
        )
        false = [one for one in false if one.match.peptide.leucine_form not in real]
    return Identified(plan, settings, search.scan_errors.fragments.tolerance_ppm, found, false)


def write_library(
    job: Job, identified: Identified, stored: StoredComponents, components: pd.DataFrame
) -> pd.DataFrame:
    """Returns the table of components with their peptides."""
    plan, settings, found = identified.plan, identified.settings, identified.found
    accepted, folder = identified.accepted(found, stored), job.folder.staged / "tables"
    _write_blib(job, accepted, plan, "library.blib")
    _write_assays(job, accepted, plan)
    if settings.scramble:
        false = identified.accepted(identified.scrambled, stored)
        _write_blib(job, false, plan, "scrambled.blib")
        job.record["counts"]["scrambled_precursors"] = len(false)
    table = tables.identification_table(found, (passes(one, settings) for one in found), components)
    write_table(table, folder / "identifications.csv")
    write_table(tables.protein_table(table), folder / "protein_groups.csv")
    write_table(tables.fragment_table(accepted), folder / "fragments.csv")
    job.record["counts"] |= advice.library_counts(found, settings)
    if not accepted:
        job.ledger.warn(advice.why_no_library(found, settings))
    return tables.with_peptides(components, table[table.InLibrary])


def _write_blib(job: Job, accepted: list[Accepted], plan: Plan, name: str) -> None:
    if accepted:
        sources = [str(path.resolve()) for path in job.paths]
        write_blib(list(entries_of(accepted, plan)), job.folder.staged / "skyline" / name, sources)


def _write_assays(job: Job, accepted: list[Accepted], plan: Plan) -> None:
    if not accepted:
        return
    assays = list(assays_of(accepted, plan.windows))
    write_table(tables.assay_table(assays), job.folder.staged / "skyline/assays.csv", verbatim=True)
    job.ledger.skip(
        "precursors in the assay list: under 4 usable ions", len(accepted) - len(assays)
    )
