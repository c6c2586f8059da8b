"""Search DIA runs, and open what is found as a study like any other."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from dia_plugins.search.engine import Search
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.window import scanned_mz
from skyline_tool.commands.advice import search as advice
from skyline_tool.commands.steps.job import Input, Job
from skyline_tool.commands.steps.runs import store_runs
from skyline_tool.commands.steps.search_targets import SearchTargets
from skyline_tool.formats.paths import report_stem
from skyline_tool.formats.skyline.columns import RUN_COLUMNS
from skyline_tool.formats.skyline.runs import number_runs
from skyline_tool.store.checkpoints import Checkpoints
from skyline_tool.store.extracting import extract_study
from skyline_tool.store.study import Study


class ReadRuns(NamedTuple):
    """Runs that another command has stored already."""

    folders: Sequence[Path]  # in the order of the job's paths
    demultiplex: bool


def runs_of(paths: Sequence[Path], wanted: SearchTargets) -> pd.DataFrame:
    """As a report would give them, with the place of each among the `given` paths."""
    known = list(map(wanted.cells_of, paths))
    rows = [
        {"ReplicateName": report_stem(path), "FileName": path.name, "FilePath": str(path.resolve())}
        | cells
        for path, cells in zip(paths, known, strict=True)
    ]
    text = pd.DataFrame(rows).fillna("").reindex(columns=[*RUN_COLUMNS], fill_value="").astype(str)
    text = text.assign(report=0, in_document=list(map(bool, known)))
    return number_runs(text.assign(ReplicateName=_own_names(text))).reset_index(names="given")


def _own_names(runs: pd.DataFrame) -> "pd.Series[str]":
    """Files of one name are different runs, and not the fractions of one replicate.

    They are numbered by their paths, so that the order in which they are given cannot matter.
    """
    names, taken = runs.ReplicateName.copy(), set(runs.ReplicateName)
    twins = runs[~runs.in_document & names.duplicated(keep=False)].sort_values("FilePath")
    for row, stem in zip(twins.index, twins.ReplicateName, strict=True):
        names[row] = next(name for n in count(1) if (name := f"{stem}_{n}") not in taken)
        taken.add(names[row])
    return names


@contextmanager
def open_search(
    job: Job,
    wanted: SearchTargets,
    runs: pd.DataFrame,
    settings: SearchSettings,
    read: ReadRuns | None,
) -> Iterator[Study]:
    """Or go on from what an interrupted try at the same job has finished."""
    paths = [job.paths[number] for number in runs.given]
    with job.announcing_compilation(), job.resuming() as folder, job.working():
        folders = [read.folders[n] if read else folder / f"scans{n}" for n in runs.given]
        stored = store_runs(job, paths, folders, job.workers, settings.demultiplex)
        job.runs_read = list(map(Input, paths, (run.sha256 for run in stored)))
        source = wanted.source(stored[0].windows, scanned_mz(stored), settings, job)
        search = Search(stored, settings, Checkpoints(folder / "search"), job.workers.one_by_one)
        calibrated = search.calibrate(source, wanted.training)
        advice.report_search(calibrated, stored, runs, settings, job.record, job.ledger)
        found = search.find(calibrated)
        searched = wanted.searched(found, runs, settings, job)
        job.reports = [wanted.file]
        yield extract_study(found, searched, runs, wanted.file, folder, job.workers)
