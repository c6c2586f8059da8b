"""Search DIA runs, say what each has shown, and open what is found as a study like any other."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.calibration.mass_error import MassError
from dia_plugins.data.scans import Run
from dia_plugins.search.engine import FirstSearch, Search
from dia_plugins.search.proteome import ProteomeSource
from dia_plugins.search.settings import SearchSettings
from dia_plugins.search.window import scanned_mz
from skyline_tool.commands.steps.job import Input, Job
from skyline_tool.commands.steps.runs import store_runs
from skyline_tool.commands.steps.search_targets import SearchTargets
from skyline_tool.formats.paths import report_stem
from skyline_tool.formats.skyline.columns import RUN_COLUMNS
from skyline_tool.formats.skyline.runs import number_runs
from skyline_tool.ledger import Ledger, Record, first_few
from skyline_tool.store.checkpoints import Checkpoints
from skyline_tool.store.extracting import extract_study
from skyline_tool.store.study import Study

_LARGE_ERROR_PPM = 20.0
_SHORT_RUN = 0.9  # of the longest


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
        report_search(calibrated, stored, runs, settings, job.record, job.ledger)
        found = search.find(calibrated)
        searched = wanted.searched(found, runs, settings, job)
        job.reports = [wanted.file]
        yield extract_study(found, searched, runs, wanted.file, folder, job.workers)


def report_search(
    found: FirstSearch,
    stored: Sequence[Run],
    runs: pd.DataFrame,
    settings: SearchSettings,
    record: Record,
    ledger: Ledger,
) -> None:
    names = runs.ReplicateName.tolist()
    by_run = [
        {"run": name, "calibration_precursors": measured.precursors}
        | {"peak_fwhm_s": round(used.fwhm_s, 2)}
        | _errors("ms2", used.fragments)
        | _errors("ms1", used.ms1)
        for name, measured, used in zip(names, found.calibrations, found.instruments, strict=True)
    ]
    spread = found.times.common.spread
    record["search"] = {
        "runs": by_run,
        "runs_in_document": int(runs.in_document.sum()),
        "retention_sd": round(spread, 3) if spread < np.inf else None,
    }
    if isinstance(found.source, ProteomeSource):
        record["search"]["predictors"] = found.source.predictor.summary()
    _note_what_was_assumed(found, names, settings, ledger)
    _note_short_runs(stored, names, ledger)
    for level in ("ms2", "ms1"):
        errors = [abs(one.get(f"{level}_error_ppm", 0)) for one in by_run]
        if off := [n for n, error in zip(names, errors, strict=True) if error > _LARGE_ERROR_PPM]:
            ledger.warn(
                f"{level.upper()} masses are off by up to {max(errors):.0f} ppm in "
                f"{first_few(off)}. That is corrected here, but not when Skyline imports them."
            )


def _errors(level: str, error: MassError | None) -> Record:
    if not error:
        return {}
    measures = {"error_ppm": error.median_ppm, "tolerance_ppm": error.tolerance_ppm}
    return {f"{level}_{name}": round(value, 2) for name, value in measures.items()}


def _note_short_runs(stored: Sequence[Run], names: list[str], ledger: Ledger) -> None:
    spans_min = np.array([run.times_s(0)[[0, -1]] for run in stored]) / 60
    lengths = np.ptp(spans_min, axis=1)
    short = [
        f"{name} ({start:.1f} to {end:.1f} min)"
        for name, (start, end) in zip(names, spans_min, strict=True)
        if end - start < _SHORT_RUN * lengths.max()
    ]
    if short:
        ledger.warn(
            f"The longest run lasts {lengths.max():.1f} min, and these are shorter: "
            f"{first_few(short)}. What elutes outside a run is missing from it, and a peak that "
            "it cuts off has too low a quantity. Check that their files are whole."
        )


def _note_what_was_assumed(
    found: FirstSearch, names: list[str], settings: SearchSettings, ledger: Ledger
) -> None:
    runs = found.calibrations
    lacking = {
        ("MS2 mass errors", "mass_tolerance_ppm"): [not one.fragments for one in runs],
        ("MS1 mass errors", "mass_tolerance_ppm"): [one.has_ms1 and not one.ms1 for one in runs],
        ("peak width", "peak_fwhm_s"): [np.isnan(one.fwhm_s) for one in runs],
    }
    for (what, setting), lacks in lacking.items():
        if all(lacks) and not getattr(settings, setting):
            ledger.warn(
                f"Too few precursors were found to measure the {what}, so a usual value stands in: "
                f"see run.json. If you know better, set {setting} under [search]."
            )
        elif any(lacks) and not all(lacks):
            own = first_few([name for name, lack in zip(names, lacks, strict=True) if lack])
            ledger.note(f"The {what} of {own} could not be measured, so the other runs stand in.")
    if found.times.common.spread == np.inf:
        ledger.note(
            "Too few precursors with a known retention were found to relate that to the runs' "
            "times, so each was sought along the whole gradient."
        )
