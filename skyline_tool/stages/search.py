"""Search DIA runs, and open what is found as a study like any other."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

import pandas as pd

from dia_plugins.extraction.settings import SearchSettings
from dia_plugins.extraction.study import Search
from dia_plugins.extraction.window import scanned_mz
from skyline_tool.advice import search as advice
from skyline_tool.dataset.extracting import extract_study
from skyline_tool.dataset.reading import Study
from skyline_tool.execution.resuming import Shelf
from skyline_tool.formats.paths import report_stem
from skyline_tool.formats.skyline.columns import RUN_COLUMNS
from skyline_tool.formats.skyline.runs import number_runs
from skyline_tool.stages.job import Input, Job
from skyline_tool.stages.search_input import Sought
from skyline_tool.stages.stored_runs import store_runs


def runs_of(paths: Sequence[Path], sought: Sought) -> pd.DataFrame:
    """As a report would give them, with the place of each among the `given` paths."""
    rows = [
        {"ReplicateName": report_stem(path), "FileName": path.name, "FilePath": str(path.resolve())}
        | sought.cells_of(path)
        for path in paths
    ]
    text = pd.DataFrame(rows).reindex(columns=[*RUN_COLUMNS]).fillna("").astype(str)
    # Files of one name are different runs, and not the fractions of one replicate.
    is_own = text.ReplicateName == list(map(report_stem, paths))
    is_twin = is_own & text.ReplicateName.duplicated(keep=False)
    text.loc[is_twin, "ReplicateName"] += "_" + (text.index[is_twin] + 1).astype(str)
    return number_runs(text.assign(report=0)).reset_index(names="given")


@contextmanager
def open_search(
    job: Job,
    sought: Sought,
    runs: pd.DataFrame,
    settings: SearchSettings,
    stored_in: Mapping[Path, Path],
) -> Iterator[Study]:
    """`stored_in` has the folders of runs that have been read already."""
    paths = [job.paths[number] for number in runs.given]
    with job.announcing_compilation(), job.resuming() as folder, job.working():
        folders = [stored_in.get(path, folder / f"scans{n}") for n, path in enumerate(paths)]
        stored = store_runs(job, paths, folders, job.workers, settings.demultiplex)
        job.runs_read = list(map(Input, paths, (run.sha256 for run in stored)))
        source = sought.source(stored[0].windows, scanned_mz(stored), settings, job)
        search = Search(stored, settings, Shelf(folder / "search"), job.workers.one_by_one)
        found = search.run(source, sought.training)
        advice.report_search(found, runs, settings, job.record, job.ledger)
        searched = sought.searched(found, runs, settings, job)
        job.reports = [sought.file]
        yield extract_study(found, searched, runs, sought.file, folder, job.workers)
