"""The rows of a document: for the wanted columns, those that Skyline would export."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from functools import partial
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pyarrow as pa

from dia_plugins.arrays import Bools, Floats
from skyline_tool.formats.skyline.columns import LIST_COLUMNS
from skyline_tool.formats.skyline.document.files import DocumentFiles
from skyline_tool.formats.skyline.document.locators import locator
from skyline_tool.formats.skyline.document.sky import (
    PRECURSOR_PEAK,
    TRANSITION_PEAK,
    Cells,
    Document,
    Precursor,
)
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
)
_OF_TRANSITION = (
    *("FragmentIon", "ProductCharge", "ProductMz", "LibraryIntensity", "Quantitative"),
    "TransitionLocator",
)
_OF_RUN = (
    *("ReplicateName", "FileName", "FilePath", "SampleName", "AcquiredTime"),
    *("TotalIonCurrentArea", "SampleType", "BatchName", "AnalyteConcentration"),
)
_SUMS = "TotalAreaFragment", "TotalAreaMS1"
_LISTS = tuple(f"Interpolated{name}" for name in LIST_COLUMNS)
_OF_RESULT = *PRECURSOR_PEAK, *_SUMS, "PrecursorResultLocator"
_PER_TRANSITION = *_OF_TRANSITION, *TRANSITION_PEAK, *_LISTS
_HEADERS = *_OF_PRECURSOR, *_OF_RUN, *_OF_RESULT, *_PER_TRANSITION
_BLOCK_ROWS, _BLOCK_PACKED_BYTES = 8192, 1 << 20
_NO_RUN = -1


class _Result(NamedTuple):
    precursor: Precursor
    run: int
    packed: list[Packed]


class DocumentReport:
    """A row is a transition or a precursor, in one run or in none: the least that is wanted."""

    def __init__(self, files: DocumentFiles, name: str, ledger: Ledger):
        self._files, self._name, self._ledger = files, name, ledger
        self._document = Document(files.chunks)
        annotations = *self._document.annotations, *self._document.result_annotations
        self.headers = list(dict.fromkeys((*_HEADERS, *annotations)))

    def blocks(self, wanted: dict[str, str]) -> Iterator[Callable[[], pa.Table]]:
        """`wanted` gives the header for each name that a block's columns shall have."""
        headers = set(wanted.values())
        sums = not headers.isdisjoint(_SUMS)
        by_run = not headers <= {*_OF_PRECURSOR, *_OF_TRANSITION}
        matcher = self._matcher() if self._document.runs and headers & set(_LISTS) else None
        results: list[_Result] = []
        rows = packed_bytes = 0
        for precursor in self._document.precursors(
            headers | {"Area"} if sums else headers, sums or not headers.isdisjoint(TRANSITION_PEAK)
        ):
            if not precursor.transitions:
                self._ledger.skip("precursors without transitions", 1)
                continue
            found = matcher.chromatograms(precursor) if matcher else {}
            for run in precursor.peaks if by_run and precursor.peaks else [_NO_RUN]:
                results.append(_Result(precursor, run, found.get(run, [])))
                rows += len(precursor.transitions)
                packed_bytes += sum(len(one.data) for one in results[-1].packed)
                if rows >= _BLOCK_ROWS or packed_bytes >= _BLOCK_PACKED_BYTES:
                    yield partial(self._table, results, wanted)
                    results, rows, packed_bytes = [], 0, 0
        if results:
            yield partial(self._table, results, wanted)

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
            self._ledger.note(
                f"The .skyd file of {self._name} lacks {len(absent)} of its runs ({names}). "
                "Let Skyline finish importing them, and save the document."
            )
        return matcher

    def _table(self, results: list[_Result], wanted: dict[str, str]) -> pa.Table:
        headers = set(wanted.values())
        columns = _chromatograms(results) if headers & set(_LISTS) else {}
        by_transition = not headers.isdisjoint(_PER_TRANSITION)
        counts = [len(one.precursor.transitions) if by_transition else 1 for one in results]
        owner = pa.array(np.repeat(np.arange(len(results)), counts))
        shared = [self._shared_cells(one, not headers.isdisjoint(_SUMS)) for one in results]
        transitions = [(t, one.run) for one in results for t in one.precursor.transitions]
        for header in headers - set(_LISTS):
            if header in _OF_TRANSITION:
                cells = [transition.cells[header] for transition, _ in transitions]
            elif header in TRANSITION_PEAK:
                cells = [t.peaks[run][header] if run in t.peaks else "" for t, run in transitions]
            else:
                cells = [own.get(header, "") for own in shared]
            column = pa.array(cells, pa.string())
            columns[header] = column if header in _PER_TRANSITION else column.take(owner)
        return pa.table({name: columns[header] for name, header in wanted.items()})

    def _shared_cells(self, result: _Result, sums: bool) -> Cells:
        precursor, number, _ = result
        if number == _NO_RUN:
            return precursor.cells
        run = self._document.runs[number]
        cells = run.cells | precursor.cells | precursor.peaks[number]
        cells["PrecursorResultLocator"] = locator(
            "PrecursorResult", precursor.path, run.result_level
        )
        for header, is_ms1 in zip(_SUMS, (False, True), strict=True) if sums else ():
            areas = [
                area
                for one in precursor.transitions
                if (one.is_precursor and self._document.has_ms1) == is_ms1
                and one.cells["Quantitative"] == "True"
                and (area := one.peaks.get(number, {}).get("Area"))
            ]
            cells[header] = f"{sum(map(float, areas)):.9g}" if areas else ""
        return cells


def _chromatograms(results: list[_Result]) -> dict[str, pa.Array]:
    from skyline_tool.formats.skyline.document.traces import unpack

    parts: list[list[tuple[Floats, Bools]]] = [[] for _ in _LISTS]
    for precursor, run, packed in results:
        count = len(precursor.transitions)
        if not packed:
            for part in parts:
                part.append((np.empty((count, 0), np.float32), np.zeros(count, bool)))
            continue
        # Of several, Skyline's peak tells which one it shows.
        start_min = float(precursor.peaks[run].get("MinStartTime") or "nan")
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
