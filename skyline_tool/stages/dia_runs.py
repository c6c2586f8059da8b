"""Read DIA runs once, check that they belong together, and calibrate them."""

from collections.abc import Sequence
from functools import partial
from pathlib import Path

import numpy as np

from dia_plugins.deconvolution.settings import DeconvolutionSettings
from dia_plugins.deconvolution.slices import Plan
from dia_plugins.deconvolution.survey import Survey, calibrate
from dia_plugins.scans import SURVEY, Window
from skyline_tool.dataset.spectra import StoredRun
from skyline_tool.errors import InputError
from skyline_tool.execution.workers import Workers, available_cores
from skyline_tool.stages.deconvolution import read_run
from skyline_tool.stages.job import Job

_BYTES_PER_WORKER = 10_000_000  # less input than this does not repay starting a process
_FOLDER_BYTES = 10**9  # taken for a vendor's run that is a folder
_SAME_WINDOW_MZ = 0.05


def worker_count(job: Job) -> int:
    size = sum(path.stat().st_size if path.is_file() else _FOLDER_BYTES for path in job.paths)
    return job.cores or max(min(available_cores(), size // _BYTES_PER_WORKER), 1)


def read_runs(
    job: Job, folders: Sequence[Path], workers: Workers, demultiplex: bool
) -> tuple[list[StoredRun], list[Survey]]:
    """Store each run in its folder, and survey it."""
    work = [(path.resolve(), folder) for path, folder in zip(job.paths, folders, strict=True)]
    results = workers.one_by_one(partial(read_run, demultiplex=demultiplex), work, "Reading")
    runs, surveys = list[StoredRun](), []
    for path, (run, survey) in zip(job.paths, results, strict=True):
        runs.append(run)
        surveys.append(survey)
        _check_windows(path, run, job.paths[0], runs[0])
        _account_for(job, path, run)
    job.record["counts"] |= {"runs": len(runs), "windows": len(runs[0].windows)}
    return runs, surveys


def plan_slices(
    job: Job, runs: list[StoredRun], surveys: list[Survey], settings: DeconvolutionSettings
) -> Plan:
    """Calibrate the runs, and say what could not be measured."""
    calibration = calibrate(surveys, settings)
    if len(runs) == 1:
        job.ledger.note("With one run, only time separates analytes. More runs give purer spectra.")
    elif settings.align:
        for path, spread in zip(job.paths, calibration.alignment.spread_min, strict=True):
            if np.isnan(spread):
                job.ledger.note(f"{path.name} shares too few peaks with the others to be aligned.")
    if not settings.peak_fwhm_s and np.isnan([one.fwhm_s for one in surveys]).all():
        job.ledger.note("The peak width could not be measured. Set peak_fwhm_s if it is not 12 s.")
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


def _check_windows(path: Path, run: StoredRun, first_path: Path, first: StoredRun) -> None:
    if run.is_all_ions and first.is_all_ions:
        return
    cause = f"has {len(run.windows)} isolation windows, and {first_path.name} {len(first.windows)}"
    if len(run.windows) == len(first.windows):
        differs = abs(np.subtract(run.windows, first.windows)).max(1) > _SAME_WINDOW_MZ
        if not differs.any():
            return
        own, other = ("{:g}-{:g}".format(*one.windows[differs.argmax()]) for one in (run, first))
        cause = f"has the isolation window {own} m/z where {first_path.name} has {other}"
    raise InputError(path, cause, "Build one library from each group of runs with the same windows")


def _account_for(job: Job, path: Path, run: StoredRun) -> None:
    for why, count in run.skipped.items():
        job.ledger.skip(why, count)
    for note in run.notes:
        job.ledger.note(note)
    if run.centroided:
        job.ledger.note(
            "Profile scans were centroided here. The vendor's peak picking in msconvert is better."
        )
    if not len(run.times_s(SURVEY)):
        job.ledger.note(f"{path.name} has no MS1 scans, so only fragments show its precursors.")
