"""`skydia library`: read the runs once, decompose their slices, export and identify the spectra."""

from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from dia_plugins.data.scans import Window
from dia_plugins.parafac.calibration import RunSample, calibrate
from dia_plugins.parafac.settings import DeconvolutionSettings, LibrarySettings
from dia_plugins.parafac.slices import Plan
from dia_plugins.search.window import scanned_mz
from skyline_tool.commands.steps.components import (
    decompose_slices,
    export_components,
    merge_slices,
    write_slices,
)
from skyline_tool.commands.steps.deconvolution import measure_run
from skyline_tool.commands.steps.identification import (
    OWN_LIBRARY,
    LibrarySearch,
    search_settings_of,
    write_library,
)
from skyline_tool.commands.steps.job import Input, Job, Options, start_job
from skyline_tool.commands.steps.runs import store_runs, worker_count
from skyline_tool.commands.steps.search_targets import ProteomeTargets
from skyline_tool.errors import InputError
from skyline_tool.exports.folder import RECORD, ResultFolder, main_files
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.paths import AnyPath, sha256_of
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.ledger import Record
from skyline_tool.store.checkpoints import afresh_if_work_is_missing
from skyline_tool.store.runs import StoredRun
from skyline_tool.store.unfinished_library import unfinished_library
from skyline_tool.store.workers import Workers, start_workers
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


def library_settings(job: Job, scramble: float | None, has_fasta: bool) -> LibrarySettings:
    settings = job.settings("library", LibrarySettings, scramble=scramble)
    if settings.scramble and not has_fasta:
        raise InputError("Options", "needs proteins to scramble", "Give --fasta too", "scramble")
    if not job.scheduler:
        job.check_device(settings.device)
    return settings


def read_proteins(job: Job, fasta: Path, settings: LibrarySettings) -> ProteomeTargets:
    if settings.search_in != "scans" and not find_spec("sagepy_connector"):
        cause = "cannot be searched, since Sage is not installed. It needs Python 3.11 to 3.13"
        raise InputError(fasta, cause, "Install SkyDIA on such a Python, or leave out --fasta")
    proteins = read_fasta(fasta, job.ledger)
    job.record["fasta"] = {"path": str(fasta.resolve()), "sha256": sha256_of(fasta)}
    return ProteomeTargets(ReportFile(fasta), None, proteins)


def read_runs(
    job: Job, folders: Sequence[Path], workers: Workers, demultiplex: bool
) -> tuple[list[StoredRun], list[RunSample]]:
    """Store each run in its folder, and sample it."""
    runs = store_runs(job, job.paths, folders, workers, demultiplex)
    return runs, list(workers.one_by_one(measure_run, runs, "Sampling"))


def plan_slices(
    job: Job, runs: list[StoredRun], samples: list[RunSample], settings: DeconvolutionSettings
) -> Plan:
    """Calibrate the runs, and say what could not be measured."""
    calibration = calibrate(samples, settings)
    if len(runs) == 1:
        job.ledger.note("With one run, only time separates analytes. More runs give purer spectra.")
    elif settings.align:
        for path, spread in zip(job.paths, calibration.alignment.spread_min, strict=True):
            if np.isnan(spread):
                job.ledger.note(f"{path.name} shares too few peaks with the others to be aligned.")
    if not settings.peak_fwhm_s and np.isnan([one.fwhm_s for one in samples]).all():
        job.ledger.warn("The peak width could not be measured. Set peak_fwhm_s if it is not 12 s.")
    job.record["calibration"] = {
        "peak_fwhm_min": round(calibration.fwhm_s / 60, 5),
        "mass_tolerance_ppm": round(calibration.tolerance_ppm, 2),
    }
    return Plan(runs, _shared_windows(runs), calibration, settings)


def _shared_windows(runs: Sequence[StoredRun]) -> tuple[Window, ...]:
    """That of an all-ions run is the range that it has seen, which differs between runs."""
    if not runs[0].is_all_ions:
        return runs[0].windows
    lows, highs = zip(*(run.windows[0] for run in runs), strict=True)
    return (Window(min(lows), max(highs)),)
