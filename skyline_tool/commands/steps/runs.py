"""Read DIA runs once, and check that they belong together."""

from collections.abc import Sequence
from functools import partial
from operator import call
from pathlib import Path

import numpy as np

from dia_plugins.data.scans import MS1
from skyline_tool.commands.steps.job import Job
from skyline_tool.errors import InputError
from skyline_tool.store.runs import StoredRun, store_run
from skyline_tool.store.workers import Workers, available_cores

_BYTES_PER_WORKER = 10_000_000  # less input than this does not repay starting a process
_FOLDER_BYTES = 10**9  # taken for a vendor's run that is a folder
_SAME_WINDOW_MZ = 0.05


def worker_count(job: Job) -> int:
    size = sum(path.stat().st_size if path.is_file() else _FOLDER_BYTES for path in job.paths)
    return job.cores or max(min(available_cores(), size // _BYTES_PER_WORKER), 1)


def store_runs(
    job: Job, paths: Sequence[Path], folders: Sequence[Path], workers: Workers, demultiplex: bool
) -> list[StoredRun]:
    """Each in its folder, unless it is there already."""
    both = zip(paths, folders, strict=True)
    work = [partial(store_run, path.resolve(), folder, demultiplex) for path, folder in both]
    runs: list[StoredRun] = []
    for path, run in zip(paths, workers.one_by_one(call, work, "Reading"), strict=True):
        runs.append(run)
        _check_windows(path, run, paths[0], runs[0])
        _account_for(job, path, run)
    job.record["counts"] |= {"runs": len(runs), "windows": len(runs[0].windows)}
    return runs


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
    raise InputError(path, cause, "Take each group of runs with the same windows by itself")


def _account_for(job: Job, path: Path, run: StoredRun) -> None:
    for why, count in run.skipped.items():
        job.ledger.skip(why, count)
    for note in run.notes:
        job.ledger.note(note)
    if run.centroided:
        job.ledger.note(
            "Profile scans were centroided here. The vendor's peak picking in msconvert is better."
        )
    if not len(run.times_s(MS1)):
        job.ledger.note(f"{path.name} has no MS1 scans, so only fragments show its precursors.")
