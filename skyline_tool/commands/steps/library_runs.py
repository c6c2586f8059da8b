"""Before a library is built: check its settings and proteins, and read and calibrate its runs."""

from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np

from dia_plugins.data.scans import Window
from dia_plugins.parafac.calibration import RunSample, calibrate
from dia_plugins.parafac.settings import DeconvolutionSettings, LibrarySettings
from dia_plugins.parafac.slices import Plan
from skyline_tool.commands.steps.deconvolution import measure_run
from skyline_tool.commands.steps.job import Job
from skyline_tool.commands.steps.runs import store_runs
from skyline_tool.commands.steps.search_targets import ProteomeTargets
from skyline_tool.errors import InputError
from skyline_tool.formats.paths import sha256_of
from skyline_tool.formats.skyline.blocks import ReportFile
from skyline_tool.formats.spectra.fasta import read_fasta
from skyline_tool.store.runs import StoredRun
from skyline_tool.store.workers import Workers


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
