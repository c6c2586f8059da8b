"""Read chromatogram reports, in any row order, into a store and the tables that describe it."""

from collections.abc import Sequence
from concurrent.futures import Executor, ThreadPoolExecutor
from contextlib import closing
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
import pandas as pd
import pyarrow as pa

from dia_plugins.arrays import Records
from skyline_tool.dataset import store
from skyline_tool.dataset.index import SOURCE, index_rows
from skyline_tool.dataset.rows import WHOLE_RUN, Rows, check_block
from skyline_tool.errors import InputError
from skyline_tool.execution.progress import Advance, Progress
from skyline_tool.execution.workers import map_ahead
from skyline_tool.formats.skyline.blocks import ReportFile, RowError, headers_of
from skyline_tool.formats.skyline.boundary_file import BoundaryFiles, is_boundary_file
from skyline_tool.formats.skyline.cells import TRIAL_ROWS
from skyline_tool.formats.skyline.columns import (
    EXPORT_ADVICE,
    RUN_COLUMNS,
    TRANSITION_COLUMNS,
    find_columns,
)
from skyline_tool.formats.skyline.identities import (
    number_runs,
    number_transitions,
    parse_transitions,
)
from skyline_tool.formats.skyline.keys import Distinct
from skyline_tool.ledger import Ledger

_MAX_THREADS = 6  # beyond this the one thread that reads the file is the limit


@dataclass(frozen=True)
class Study:
    """Capitalised columns are Skyline's; the others are numbers that link the tables."""

    reports: list[ReportFile]
    runs: pd.DataFrame  # by run number
    transitions: pd.DataFrame  # one row per transition of each document
    measurements: pd.DataFrame  # one row per precursor and run
    store: store.Store  # by analyte number
    has_mass_errors: bool
    boundary_files: list[ReportFile]  # further inputs, which no table refers to


def read_study(
    paths: Sequence[Path], folder: Path, threads: int, ledger: Ledger, progress: Progress
) -> Study:
    """Read each file once. `folder` receives the store and must outlive the study."""
    reports, boundaries = _sort_inputs(paths, folder, ledger)
    paths, threads = [report.path for report in reports], min(threads, _MAX_THREADS)
    size = sum(path.stat().st_size for path in paths if path.is_file())
    with (
        progress.task("Reading", size) as advance,
        (folder / store.VALUES).open("wb") as values,
        ThreadPoolExecutor(threads) as executor,
    ):
        collector = _Collector(values, ledger)
        for number, report in enumerate(reports):
            collector.read(number, report, executor, threads + 1, advance)
    transitions = pd.concat(collector.transitions, ignore_index=True)
    if boundaries:
        transitions["IsDecoy"] |= boundaries.decoy_flags(transitions)
    transitions = number_transitions(transitions)
    runs = number_runs(pd.concat(collector.runs, ignore_index=True))
    traces, sources = _joined(collector.traces), _joined(collector.sources)
    traces["run"] = np.argsort(runs.index)[traces["run"]]
    sources["transition_row"] = np.argsort(transitions.index)[sources["transition_row"]]
    transitions, runs = transitions.reset_index(drop=True), runs.reset_index(drop=True)
    if boundaries:
        boundaries.fill(traces, sources["transition_row"], transitions, runs)
        for report in reports:
            report.columns |= {"MinStartTime", "MaxEndTime"}
    locators = pa.chunked_array(collector.locators, pa.large_string())
    measurements, stored = index_rows(traces, sources, transitions, locators, paths, folder, ledger)
    has_errors = bool((traces["errors_at"] >= 0).any())
    further = boundaries.files if boundaries else []
    return Study(reports, runs, transitions, measurements, stored, has_errors, further)


def _sort_inputs(
    paths: Sequence[Path], folder: Path, ledger: Ledger
) -> tuple[list[ReportFile], BoundaryFiles | None]:
    """Boundary files are told by their header. Alone, they are reports that lack columns."""
    further = [path for path in paths if len(paths) > 1 and is_boundary_file(path)]
    own = [path for path in paths if path not in further] or paths
    reports = [ReportFile(path, ledger=ledger, scratch=folder) for path in own]
    if len(own) == len(paths):
        return reports, None
    for path in own:
        if "MinStartTime" in find_columns(headers_of(path)):
            cause = f"has boundaries and no chromatograms, but {path.name} has its own boundaries"
            remedy = f"Leave it out; or if it is part of the study: {EXPORT_ADVICE}"
            raise InputError(further[0], cause, remedy)
    return reports, BoundaryFiles(further, ledger)


def _joined(parts: list[Records]) -> Records:
    """Concatenate, letting go of each part as it is copied."""
    whole = np.empty(sum(map(len, parts)), parts[0].dtype)
    end = len(whole)
    while parts:
        part = parts.pop()
        whole[end - len(part) : end] = part
        end -= len(part)
    return whole


class _Collector:
    """Writes the values of checked blocks to disk and keeps what is small."""

    def __init__(self, values: BinaryIO, ledger: Ledger):
        self._values, self._ledger = values, ledger
        self.traces: list[Records] = []
        self.sources: list[Records] = []
        self.locators: list[pa.Array] = []
        self.transitions: list[pd.DataFrame] = []
        self.runs: list[pd.DataFrame] = []
        self._locator_count = 0

    def read(
        self, number: int, report: ReportFile, executor: Executor, ahead: int, advance: Advance
    ) -> None:
        transitions, runs, done = Distinct(), Distinct(), 0
        try:
            with closing(report.blocks(advance)) as blocks:
                for rows in map_ahead(executor, check_block, blocks, ahead):
                    self._add(rows, report.first_row + done, transitions, runs)
                    done += len(rows.traces)
        except RowError as error:
            raise error.located(report.path, report.first_row + done) from None
        if not runs or not transitions:
            remedy = f"Import results into the document. {EXPORT_ADVICE} again"
            raise InputError(report.path, "has no rows with results", remedy)
        try:
            self.transitions.append(
                parse_transitions(transitions.text(TRANSITION_COLUMNS)).assign(report=number)
            )
        except RowError as error:
            raise error.located(
                report.path, transitions.first_rows[error.row] - error.row
            ) from None
        self.runs.append(runs.text(RUN_COLUMNS).assign(report=number))

    def _add(self, rows: Rows, first_row: int, transitions: Distinct, runs: Distinct) -> None:
        traces, sources = rows.traces, np.zeros(len(rows.traces), SOURCE)
        sources["row"] = first_row + np.arange(len(traces))
        transition = transitions.number(rows.transition_keys, sources["row"])
        run = runs.number(rows.run_keys, sources["row"])
        named = (transition >= 0) & (run >= 0)
        if (unnamed := ~named & (traces["points"] > 0)).any():
            raise RowError(int(unnamed.argmax()), "", "the chromatogram has no peptide or no file")
        empty = int((~named).sum()) - rows.skipped[WHOLE_RUN] - rows.skipped[TRIAL_ROWS]
        self._ledger.skip("rows that are empty or belong to no run", empty)
        for what, count in rows.skipped.items():
            self._ledger.skip(what, count)

        traces["run"] = run + sum(map(len, self.runs))
        sources["transition_row"] = transition + sum(map(len, self.transitions))
        sources["checksum"], sources["detection"] = rows.checksums, rows.detection
        sources["locator"] = rows.result_locators.indices.to_numpy()
        sources["locator"] += self._locator_count
        self.locators.append(rows.result_locators.dictionary.cast(pa.large_string()))
        self._locator_count += len(self.locators[-1])
        for name in ("intensities_at", "errors_at", "times_at"):
            traces[name][traces[name] >= 0] += self._values.tell() // rows.values.itemsize
        self._values.write(rows.values.data)
        self.traces.append(traces[named])
        self.sources.append(sources[named])
