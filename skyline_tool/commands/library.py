"""`skydia library`: read the runs once, decompose their slices, export and identify the spectra."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from dia_plugins.search.window import scanned_mz
from skyline_tool.commands.advice.library import OWN_LIBRARY
from skyline_tool.commands.steps.components import (
    decompose_slices,
    export_components,
    merge_slices,
    write_slices,
)
from skyline_tool.commands.steps.identification import LibrarySearch, search_settings_of
from skyline_tool.commands.steps.job import Input, Job, Options, start_job
from skyline_tool.commands.steps.library_files import write_library
from skyline_tool.commands.steps.library_runs import (
    library_settings,
    plan_slices,
    read_proteins,
    read_runs,
)
from skyline_tool.commands.steps.runs import worker_count
from skyline_tool.errors import InputError
from skyline_tool.exports.folder import RECORD, ResultFolder
from skyline_tool.exports.replacing import main_files
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.paths import AnyPath
from skyline_tool.ledger import Record
from skyline_tool.store.checkpoints import afresh_if_work_is_missing
from skyline_tool.store.unfinished_library import unfinished_library
from skyline_tool.store.workers import start_workers
from skyline_tool.web.report.library import library_sections

_QUANTIFIED = "quantified"


@afresh_if_work_is_missing
def library(
    runs: AnyPath | Sequence[AnyPath],
    out: AnyPath,
    *,
    fasta: AnyPath | None = None,
    scramble: float | None = None,
    quantify: bool = False,
    settings: AnyPath | None = None,
    seed: int | None = None,
    workers: int | None = 1,
    scheduler: str | None = None,
    progress: bool = False,
) -> Record:
    """Deconvolve DIA runs into spectra, and with `fasta` identify them as a library.

    `quantify` then searches the runs with that library, into the subfolder `quantified`.

    Args:
        runs: mzML, mzXML or vendor files with the same isolation windows.
        out: The result folder.
        fasta: The proteins in which the spectra are identified.
        scramble: The share of each peptide to shuffle, for a control with only false hits.
        quantify: Whether to search the runs with the new library.
        settings: A TOML file; see docs/reference/settings.md.
        seed: Of every random choice.
        workers: How many processes; None for as many as pay off.
        scheduler: The address of a Dask scheduler, in place of local workers.
        progress: Whether to print progress.

    Returns:
        The contents of run.json.
    """
    options = Options(settings, seed, workers=workers, scheduler=scheduler, progress=progress)
    with start_job("library", runs, out, options, fasta) as job, job.announcing_compilation():
        chosen = library_settings(job, scramble, has_fasta=bool(fasta))
        if quantify:
            _check_quantify(job, has_fasta=bool(fasta))
        wanted = read_proteins(job, Path(fasta), chosen) if fasta else None
        with unfinished_library(job.folder.path, job.paths, chosen) as unfinished:
            with start_workers(worker_count(job), scheduler, job.progress) as pool:
                stored, samples = read_runs(job, unfinished.runs, pool, chosen.demultiplex)
                plan = plan_slices(job, stored, samples, chosen)
                if wanted:  # before the long work, since it may show a mistake
                    searching = search_settings_of(chosen)
                    source = wanted.source(plan.windows, scanned_mz(stored), searching, job)
                slices = decompose_slices(job, plan, unfinished.slices, pool)
                write_slices(job, slices)
                components = merge_slices(job, slices)
                if wanted:
                    search = LibrarySearch(job, wanted, stored, plan, components, chosen, pool)
                    with job.resuming() as folder:
                        found, control = search.identify(source, folder)
            table = export_components(job, plan, components)
            if wanted:
                table = write_library(job, found, control, table, chosen)
            write_table(table, job.folder.staged / "tables/components.csv")
            job.sections += library_sections(job.folder.staged)
            if quantify and job.record["counts"]["library_precursors"]:
                job.record["quantified"] = _QUANTIFIED
            else:
                _note_not_quantified(job, quantify)
            record = job.publish(list(map(Input, job.paths, (run.sha256 for run in stored))))
            if fasta and "quantified" in record:
                _quantify(job, Path(fasta), unfinished.runs, chosen.demultiplex, options)
            return record


def _check_quantify(job: Job, has_fasta: bool) -> None:
    """A mistake in the search's settings shows at once, and not when the library is done."""
    from skyline_tool.commands.search import search_settings

    if not has_fasta:
        raise InputError("Options", "needs a library to search", "Give --fasta too", "quantify")
    search_settings(replace(job, record={"settings": {}}))
    ResultFolder(job.folder.path / _QUANTIFIED, job.folder.inputs).check(main_files("search"))


def _note_not_quantified(job: Job, was_asked: bool) -> None:
    if was_asked:
        job.ledger.warn("Without a library, nothing was quantified.")
    if (job.folder.path / _QUANTIFIED / RECORD).is_file():
        job.ledger.warn(f"The subfolder {_QUANTIFIED} is of an earlier library, not of this one.")


def _quantify(
    built: Job, fasta: Path, folders: Sequence[Path], demultiplex: bool, options: Options
) -> None:
    from skyline_tool.commands.search import search_runs  # only this needs them
    from skyline_tool.commands.steps.search import ReadRuns

    out = built.folder.path
    with start_job("search", built.paths, out / _QUANTIFIED, options, fasta) as job:
        job.ledger.note(OWN_LIBRARY)
        # The library's file is new in each try, so the search resumes by what it was made from.
        job.earlier_settings = built.record["settings"]
        search_runs(job, out / "skyline/library.blib", None, ReadRuns(folders, demultiplex))
