"""The rows of a document: for the wanted columns, those that Skyline would export."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from dia_plugins.data.arrays import Bools, Floats
from skyline_tool.formats.skyline.columns import LIST_COLUMNS
from skyline_tool.formats.skyline.document.files import DocumentFiles
from skyline_tool.formats.skyline.document.locators import locator
from skyline_tool.formats.skyline.document.peaks import PRECURSOR_PEAK, TRANSITION_PEAK
from skyline_tool.formats.skyline.document.records import Cells, PrecursorRecord, RunRecord
from skyline_tool.formats.skyline.document.sky import Document
from skyline_tool.formats.skyline.document.skyd import NEWEST_VERSION, Cache
from skyline_tool.ledger import Ledger

if TYPE_CHECKING:  # these load Numba, which a reader of areas does without
    from skyline_tool.formats.skyline.document.matching import Matcher
    from skyline_tool.formats.skyline.document.traces import Packed

_OF_PRECURSOR = (
    *("ProteinName", "PeptideModifiedSequence", "ModifiedSequence", "MoleculeName", "IsDecoy"),
    *("StandardType", "RetentionTimeCalculatorScore", "PredictedRetentionTime"),
    *("IsotopeLabelType", "PrecursorCharge", "PrecursorAdduct", "PrecursorMz", "SpectrumFilter"),
    *("Molecule", "MoleculeLocator", "PrecursorLocator"),
    *("ExplicitRetentionTime", "ExplicitRetentionTimeWindow"),
    *("QuantificationMsLevel", "RelativeRetentionTime", "ProteinGene"),
)
_OF_TRANSITION = (
    *("FragmentIon", "ProductCharge", "ProductMz", "LibraryIntensity", "Quantitative"),
    "TransitionLocator",
)
_OF_RUN = (
    *("ReplicateName", "FileName", "FilePath", "SampleName", "AcquiredTime"),
    *("TotalIonCurrentArea", "SampleType", "BatchName", "AnalyteConcentration"),
    "SampleDilutionFactor",
)
_SUMS = "TotalAreaFragment", "TotalAreaMS1"
_LISTS = tuple(f"Interpolated{name}" for name in LIST_COLUMNS)
_OF_RESULT = *PRECURSOR_PEAK, *_SUMS, "PrecursorResultLocator"
_PER_TRANSITION = *_OF_TRANSITION, *TRANSITION_PEAK, *_LISTS
_HEADERS = *_OF_PRECURSOR, *_OF_RUN, *_OF_RESULT, *_PER_TRANSITION
_BLOCK_ROWS, _BLOCK_PACKED_BYTES = 8192, 1 << 20
_NO_PEAK: Cells = {}


class _Result(NamedTuple):
    """A precursor in one run, or in none. It holds nothing of the other runs."""

    precursor: PrecursorRecord  # without peaks
    run: RunRecord | None
    peak: Cells
    transition_peaks: list[Cells]
    packed: list[Packed]


class DocumentReport:
    """A row is a transition or a precursor, in one run or in none: the least that is wanted."""

    def __init__(self, files: DocumentFiles, name: str, ledger: Ledger):
        self._files, self._name, self._ledger = files, name, ledger
        self._document = Document(files.chunks)
        annotations = *self._document.annotations, *self._document.result_annotations
        self.headers = list(dict.fromkeys((*_HEADERS, *annotations)))

    def blocks(self, wanted: dict[str, str]) -> Iterator[Callable[[], pa.Table]]:
        """`wanted` gives the header for each name that a block's columns shall have.

        A block holds only its own rows, so it is cheap to send to a worker.
        """
        table = partial(_table, wanted=wanted, has_ms1=self._document.has_ms1)
        block: list[_Result] = []
        rows = packed_bytes = 0
        for result in self._results(set(wanted.values())):
            block.append(result)
            rows += len(result.precursor.transitions)
            packed_bytes += sum(len(one.data) for one in result.packed)
            if rows >= _BLOCK_ROWS or packed_bytes >= _BLOCK_PACKED_BYTES:
                yield partial(table, block)
                block, rows, packed_bytes = [], 0, 0
        if block:
            yield partial(table, block)

    def _results(self, headers: set[str]) -> Iterator[_Result]:
        by_run, runs = not headers <= {*_OF_PRECURSOR, *_OF_TRANSITION}, self._document.runs
        matcher = self._matcher() if runs and headers & set(_LISTS) else None
        columns = headers if headers.isdisjoint(_SUMS) else headers | {"Area"}
        for whole in self._document.precursors(columns, not columns.isdisjoint(TRANSITION_PEAK)):
            if not whole.transitions:
                self._ledger.skip("precursors without transitions", 1)
                continue
            packed = matcher.chromatograms(whole) if matcher else {}
            transitions = [one._replace(peaks={}) for one in whole.transitions]
            precursor = whole._replace(peaks={}, transitions=transitions)
            if not (by_run and whole.peaks):
                yield _Result(precursor, None, {}, [{}] * len(transitions), [])
                continue
            for run, peak in whole.peaks.items():
                own = [one.peaks.get(run, _NO_PEAK) for one in whole.transitions]
                yield _Result(precursor, runs[run], peak, own, packed.get(run, []))

    def _matcher(self) -> Matcher:
        from skyline_tool.formats.skyline.document.matching import Matcher

        cache = Cache(self._files.open_cache())
        if cache.version > NEWEST_VERSION:
            self._ledger.note(
                f"The .skyd file of {self._name} has version {cache.version}, which is newer than "
                f"this SkyDIA. It says that a reader of version {NEWEST_VERSION} will do."
            )
        matcher = Matcher(self._document, cache)
        runs = zip(self._document.runs, matcher.files, strict=True)
        if absent := [run.cells["FileName"] for run, file in runs if file < 0]:
            names = ", ".join(absent[:5]) + (", ..." if absent[5:] else "")
            self._ledger.warn(
                f"The .skyd file of {self._name} lacks {len(absent)} of its runs ({names}). "
                "Let Skyline finish importing them, and save the document."
            )
        return matcher


def _table(results: list[_Result], wanted: dict[str, str], has_ms1: bool) -> pa.Table:
    headers = set(wanted.values())
    columns = _chromatograms(results) if headers & set(_LISTS) else {}
    by_transition = not headers.isdisjoint(_PER_TRANSITION)
    counts = [len(one.precursor.transitions) if by_transition else 1 for one in results]
    owner = pa.array(np.repeat(np.arange(len(results)), counts))
    shared = list(map(_shared_cells, results))
    if not headers.isdisjoint(_SUMS):
        shared = [own | _sums(one, has_ms1) for own, one in zip(shared, results, strict=True)]
    for header in headers - set(_LISTS):
        if header in _OF_TRANSITION:
            cells = [t.cells[header] for one in results for t in one.precursor.transitions]
        elif header in TRANSITION_PEAK:
            cells = [peak.get(header, "") for one in results for peak in one.transition_peaks]
        else:
            cells = [own.get(header, "") for own in shared]
        column = pa.array(cells, pa.string())
        columns[header] = column if header in _PER_TRANSITION else column.take(owner)
    return pa.table({name: columns[header] for name, header in wanted.items()})


def _shared_cells(result: _Result) -> Cells:
    precursor, run = result.precursor, result.run
    if run is None:
        return precursor.cells
    own = locator("PrecursorResult", precursor.path, run.result_level)
    return run.cells | precursor.cells | result.peak | {"PrecursorResultLocator": own}


def _sums(result: _Result, has_ms1: bool) -> Cells:
    """The total areas of the quantitative fragments, and of the MS1 traces."""
    areas: dict[str, list[float]] = {header: [] for header in _SUMS}
    for one, peak in zip(result.precursor.transitions, result.transition_peaks, strict=True):
        if one.cells["Quantitative"] == "True" and (area := peak.get("Area")):
            header = "TotalAreaMS1" if one.is_precursor and has_ms1 else "TotalAreaFragment"
            areas[header].append(float(area))
    return {header: f"{sum(own):.9g}" if own else "" for header, own in areas.items()}


def _chromatograms(results: list[_Result]) -> dict[str, pa.Array]:
    from skyline_tool.formats.skyline.document.traces import unpack

    parts: list[list[tuple[Floats, Bools]]] = [[] for _ in _LISTS]
    for result in results:
        count, packed = len(result.precursor.transitions), result.packed
        if not packed:
            for part in parts:
                part.append((np.empty((count, 0), np.float32), np.zeros(count, bool)))
            continue
        # Of several, Skyline's peak tells which one it shows.
        start_min = float(result.peak.get("MinStartTime") or "nan")
        one = max(map(unpack, packed), key=lambda one: _covers(one.times_min, start_min))
        parts[0].append((one.times_min[None].repeat(count, 0), one.measured))
        parts[1].append((one.intensities, one.measured))
        parts[2].append((one.errors_ppm, one.has_errors))
    return dict(zip(_LISTS, map(_list_column, parts), strict=True))


def _covers(times_min: Floats, time_min: float) -> bool:
    return len(times_min) > 1 and bool(times_min[0] - 1e-3 <= time_min <= times_min[-1])


def _list_column(parts: list[tuple[Floats, Bools]]) -> pa.Array:
    """From (transition, point) values, and which transitions have any."""
    present = np.concatenate([has for _, has in parts])
    points = np.repeat([rows.shape[1] for rows, _ in parts], [len(has) for _, has in parts])
    values = np.concatenate([rows[has].ravel() for rows, has in parts])
    return pa.LargeListArray.from_arrays(np.append(0, (points * present).cumsum()), values)
