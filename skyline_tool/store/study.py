"""Read chromatogram reports, in any row order, into parts by analyte."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import dataclass
from functools import partial
from itertools import islice, pairwise
from operator import call
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools, Ints, Records, concatenate
from dia_plugins.data.identities import Identities
from dia_plugins.data.parts import Part, Partition
from skyline_tool.errors import InputError
from skyline_tool.formats.paths import sha256_of
from skyline_tool.formats.skyline import blocks
from skyline_tool.formats.skyline.blocks import Block, ReportFile, headers_of
from skyline_tool.formats.skyline.boundary_file import BoundaryFiles, is_boundary_file
from skyline_tool.formats.skyline.cells import RowError
from skyline_tool.formats.skyline.columns import (
    EXPORT_ADVICE,
    RUN_COLUMNS,
    TRANSITION_COLUMNS,
    find_columns,
    match_columns,
)
from skyline_tool.formats.skyline.identities import (
    identities_of,
    number_transitions,
    parse_transitions,
)
from skyline_tool.formats.skyline.numbering import Distinct, hashes_of, repeated
from skyline_tool.formats.skyline.runs import number_runs
from skyline_tool.ledger import Ledger
from skyline_tool.progress import Advance
from skyline_tool.store.assembling import TRANSITIONS, Assembler, Unassembled
from skyline_tool.store.checkpoints import Checkpoints
from skyline_tool.store.chromatograms import Store, checkpoints_of
from skyline_tool.store.pieces import Pieces, Routing
from skyline_tool.store.workers import Workers

BLOCKS_PER_PIECE = 8
# A part repays a worker's start, and has few enough traces and values for its memory.
MIN_PART_TRACES, MAX_PART_TRACES, MAX_PART_VALUES = 60_000, 240_000, 32_000_000
_USUAL_PARTS = 16


@dataclass(frozen=True)
class Study:
    """Capitalised columns are Skyline's; the others are numbers that link the tables."""

    folder: Path
    reports: list[ReportFile]
    runs: pd.DataFrame  # by run number
    transitions: pd.DataFrame  # one row per transition of each document
    partition: Partition
    is_measured: Bools  # by analyte: it has a chromatogram
    has_peaks: bool
    has_mass_errors: bool
    repeated_locators: Ints  # the hashes of those that stand twice in a report
    boundary_files: list[ReportFile]  # further inputs, which no table refers to
    from_raw_runs: bool = False  # SkyDIA has made the decoys and extracted the chromatograms


class _Piece(NamedTuple):
    """From the numbers of a piece to those of its report."""

    number: int
    first_row: int
    transition: Ints
    run: Ints


class _Report(NamedTuple):
    transitions: pd.DataFrame  # with how many `traces` and `values` each has
    runs: pd.DataFrame
    pieces: list[_Piece]
    has_mass_errors: bool


def read_study(
    paths: Sequence[Path],
    folder: Path,
    workers: Workers,
    ledger: Ledger,
    annotations: Mapping[str, str] | None = None,
) -> Study:
    """`folder` receives the parts, and what it has of them from an earlier try is kept.

    Everything is numbered in sorted order, and parts depend on the data alone. That is why shuffled
    rows and any number of workers give the same results. `annotations` are the user's own headers.
    """
    files, boundaries = _sort_inputs(paths, folder, ledger)
    for file in files:
        file.match = partial(match_columns, annotations=annotations)
    pieces = Pieces(folder / "pieces")
    with workers.progress.task("Reading", sum(f.path.stat().st_size for f in files)) as advance:
        spiller = _Spiller(pieces, workers, advance)
        reports = [spiller.read(file) for file in files]
    transitions = _stacked([report.transitions for report in reports])
    if boundaries:
        transitions["IsDecoy"] |= boundaries.decoy_flags(transitions)
    transitions = number_transitions(transitions)
    runs = number_runs(_stacked([report.runs for report in reports]))
    sizes = transitions.groupby("analyte")[["traces", "values"]].sum()
    edges = part_edges(sizes.traces.to_numpy(), sizes["values"].to_numpy())
    routed = workers.map(pieces.route, _routings(reports, transitions, runs, edges))
    transitions, runs = transitions.reset_index(drop=True), runs.reset_index(drop=True)
    store_transitions(transitions, edges, folder)
    parts = list(_unassembled(concatenate(routed), transitions, edges))

    assembler = Assembler(folder, pieces, [file.path for file in files])
    if boundaries:
        extents = list(workers.map(assembler.extents, parts))
        times_min = boundaries.times_min(np.concatenate(extents), transitions, runs)
        by_part = np.split(times_min, np.cumsum(list(map(len, extents)))[:-1])
        parts = [p._replace(boundaries_min=own) for p, own in zip(parts, by_part, strict=True)]
        for file in files:
            file.columns |= {"MinStartTime", "MaxEndTime"}
    assembled = list(workers.one_by_one(assembler.assemble, parts, "Sorting"))
    pieces.discard()
    for part in assembled:
        ledger.add(part.ledger)
    store = Store(folder, concatenate(part.addresses for part in assembled))
    locators = hashes_of(transitions.TransitionLocator, transitions.report.to_numpy())
    return Study(
        folder=folder,
        reports=files,
        runs=runs,
        transitions=transitions,
        partition=partition_of(store, identities_of(transitions), len(runs), edges, workers),
        is_measured=sizes.traces.to_numpy() > 0,
        has_peaks=any(part.has_peaks for part in assembled),
        has_mass_errors=any(report.has_mass_errors for report in reports),
        repeated_locators=repeated([locators, *(part.locators for part in assembled)]),
        boundary_files=boundaries.files if boundaries else [],
    )


def _sort_inputs(
    paths: Sequence[Path], folder: Path, ledger: Ledger
) -> tuple[list[ReportFile], BoundaryFiles | None]:
    """Boundary files are told by their header. Alone, they are reports that lack columns."""
    further = [path for path in paths if len(paths) > 1 and is_boundary_file(path)]
    own = [path for path in paths if path not in further] or paths
    reports = [ReportFile(path, ledger=ledger, scratch=folder.parent) for path in own]
    if len(own) == len(paths):
        return reports, None
    for path in own:
        if "MinStartTime" in find_columns(headers_of(path)):
            cause = f"has boundaries and no chromatograms, but {path.name} has its own boundaries"
            remedy = f"Leave it out; or if it is part of the study: {EXPORT_ADVICE}"
            raise InputError(further[0], cause, remedy)
    return reports, BoundaryFiles(further, ledger)


@dataclass
class _Spiller:
    pieces: Pieces
    workers: Workers
    advance: Advance
    first_piece: int = 0

    def read(self, file: ReportFile) -> _Report:
        """Workers read a large plain file themselves. Any other is unpacked here, in one stream."""
        size = file.path.stat().st_size
        try:
            report = self._read(file, is_large=size > blocks.BLOCK_BYTES * BLOCKS_PER_PIECE)
        except blocks.CannotCutError:
            self.first_piece += size // blocks.BLOCK_BYTES + 1  # past all that may be under way
            report = self._read(file, is_large=False)
        self.first_piece += len(report.pieces)
        return report

    def _read(self, file: ReportFile, is_large: bool) -> _Report:
        transitions, runs, ledger = Distinct(TRANSITION_COLUMNS), Distinct(RUN_COLUMNS), Ledger()
        pieces, sizes, rows, has_errors = list[_Piece](), np.zeros((2, 0), int), 0, False
        with closing(file.blocks(self.advance, by_offset=is_large)) as stream:
            results = self.workers.map(call, self._tasks(file.path if is_large else None, stream))
            if is_large:
                file.sha256 = next(results)
            try:
                for number, spilled in enumerate(results, self.first_piece):
                    own = transitions.add(spilled.transitions, rows)
                    own_runs = runs.add(spilled.runs, rows)
                    pieces.append(_Piece(number, file.first_row + rows, own, own_runs))
                    sizes = np.pad(sizes, ((0, 0), (0, len(transitions) - sizes.shape[1])))
                    sizes[:, own] += spilled.traces, spilled.values
                    rows, has_errors = rows + spilled.rows, has_errors or spilled.has_mass_errors
                    ledger.add(spilled.ledger)
            except RowError as error:
                raise file.located(error, rows + error.row) from None
        if not runs or not transitions:
            remedy = f"Import results into the document. {EXPORT_ADVICE} again"
            raise InputError(file.path, "has no rows with results", remedy)
        file.ledger.add(ledger)
        with file.locating(transitions.first_rows):
            table = parse_transitions(transitions.text()).assign(traces=sizes[0], values=sizes[1])
        return _Report(table, runs.text(), pieces, has_errors)

    def _tasks(self, to_hash: Path | None, stream: Iterator[Block]) -> Iterator[Callable[[], Any]]:
        if to_hash:
            yield partial(sha256_of, to_hash)
        pieces = iter(lambda: list(islice(stream, BLOCKS_PER_PIECE)), [])
        for number, piece in enumerate(pieces, self.first_piece):
            yield partial(self.pieces.spill, number, piece)


def _stacked(tables: list[pd.DataFrame]) -> pd.DataFrame:
    return pd.concat([own.assign(report=n) for n, own in enumerate(tables)], ignore_index=True)


def part_edges(traces: Ints, values: Ints) -> Ints:
    """(part + 1,) the first analyte of each part, from the traces and values of each analyte."""
    most_traces = np.clip(traces.sum() / _USUAL_PARTS, MIN_PART_TRACES, MAX_PART_TRACES)
    load = np.maximum(traces / most_traces, values / MAX_PART_VALUES)
    shares = np.linspace(0, load.sum(), int(np.ceil(load.sum())), endpoint=False)
    return np.union1d(np.searchsorted(load.cumsum() - load / 2, shares), [0, len(load)])


def _routings(
    reports: list[_Report], transitions: pd.DataFrame, runs: pd.DataFrame, edges: Ints
) -> Iterator[Routing]:
    """The indexes of the sorted `transitions` and `runs` are their places in the reports."""
    transition_row, run = np.argsort(transitions.index), np.argsort(runs.index)
    part = np.searchsorted(edges, transitions.analyte.to_numpy(), "right") - 1
    for report in reports:
        for piece in report.pieces:
            own = transition_row[piece.transition]
            yield Routing(piece.number, piece.first_row, own, run[piece.run], part[own])
        transition_row, run = transition_row[len(report.transitions) :], run[len(report.runs) :]


def store_transitions(transitions: pd.DataFrame, edges: Ints, folder: Path) -> None:
    """Give each part its TRANSITIONS."""
    for number, (first, last) in enumerate(pairwise(np.searchsorted(transitions.analyte, edges))):
        own = transitions[first:last].reset_index(drop=True)
        checkpoints_of(folder, number)[TRANSITIONS.name] = own.assign(
            analyte=own.analyte - edges[number]
        )


def _unassembled(
    stretches: Records, transitions: pd.DataFrame, edges: Ints
) -> Iterator[Unassembled]:
    stretches = stretches[np.argsort(stretches["part"], kind="stable")]
    by_part = np.split(stretches, np.searchsorted(stretches["part"], np.arange(1, len(edges) - 1)))
    for number, first in enumerate(np.searchsorted(transitions.analyte, edges[:-1]).tolist()):
        yield Unassembled(number, by_part[number], first)


def partition_of(
    store: Store,
    identities: Identities,
    run_count: int,
    edges: Ints,
    workers: Workers,
    folder: Path | None = None,
) -> Partition:
    """The saves are in `folder`, or else beside the chromatograms."""
    folder = folder or store.folder
    parts = [
        Part.of(store, identities, slice(*ends), checkpoints_of(folder, number))
        for number, ends in enumerate(pairwise(edges.tolist()))
    ]
    batches = (workers if len(parts) > 1 else workers.alone()).in_batches
    checkpoints = Checkpoints(folder)
    return Partition(store, identities, run_count, parts, checkpoints, workers.one_by_one, batches)
