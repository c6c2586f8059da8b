"""The changes in a batch's files, checked against a document before and after their import."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Self

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Floats
from skyline_tool.errors import InputError
from skyline_tool.link.state import TIMES, State, read_text_table
from skyline_tool.writing.batch import Batch
from skyline_tool.writing.text import write_table

_AGAIN = "Run the analysis again"
# Skyline may move a boundary to the nearest point, and a peak has at least five.
_TOLERANCE_OF_WIDTH, _TOLERANCE_MIN = 1 / 8, 0.011


@dataclass
class Changes:
    batch: Batch
    paths: dict[str, Path]
    tables: dict[str, pd.DataFrame]  # of text, by file name

    @classmethod
    def read(cls, batch: Batch, folder: Path) -> Self:
        paths = {name: folder / name for name in batch.files}
        tables = {name: read_text_table(path, _AGAIN) for name, path in paths.items()}
        for name, table in tables.items():
            needed = [{"ElementLocator"}]
            if name in batch.boundary_files:
                needed = [{one} for one in (*TIMES, "PrecursorIsDecoy")]
                needed += [
                    {"FileName", "ReplicateName"},
                    {"PeptideModifiedSequence", "MoleculeName"},
                ]
            if missing := [min(names) for names in needed if names.isdisjoint(table.columns)]:
                raise InputError(paths[name], f"has no column {missing[0]}", _AGAIN, "row 1")
        return cls(batch, paths, tables)

    def annotations(self, files: list[str]) -> list[str]:
        headers = (header for name in files for header in self.tables[name].columns)
        return [h.removeprefix("annotation_") for h in headers if h.startswith("annotation_")]

    def unknown_rows(self, state: State) -> pd.DataFrame:
        """Skyline would abort on an unknown locator, and skip an unknown peak without a word."""
        found = []
        for name, rows in self.tables.items():
            if name in self.batch.boundary_files:
                is_known = np.isin(np.arange(len(rows)), state.peaks_of(rows).row)
            else:
                is_known = _are_in(rows, self._elements(name, state))
            found.append(self._faults(name, ~is_known))
        return pd.concat(found, ignore_index=True)

    def spare_manual_peaks(self, state: State, scratch: Path) -> int:
        """Leave out the peaks that have been set by hand since the analysis. Returns how many."""
        count = 0
        for name in self.batch.boundary_files:
            rows, peaks = self.tables[name], state.peaks_of(self.tables[name])
            manual = peaks.row[peaks.UserSetTotal.str.upper() == "TRUE"].unique()
            if len(manual):
                self.tables[name] = rows.drop(index=manual).reset_index(drop=True)
                self.paths[name] = scratch / name
                write_table(self.tables[name], self.paths[name], "\t", verbatim=True)
                count += len(manual)
        return count

    def removed_peaks(self, state: State) -> tuple[int, int]:
        """How many of the targets' peaks would go, and how many there are. Each label counts."""
        removed = 0
        for name in self.batch.boundary_files:
            rows = self.tables[name]
            peaks = state.peaks_of(rows[np.isnan(_numbers(rows.MinStartTime))].reset_index())
            removed += int((np.isfinite(_numbers(peaks.MinStartTime)) & ~peaks.decoy).sum())
        targets = state.results[state.results.IsDecoy != "True"]
        return removed, int(np.isfinite(_numbers(targets.MinStartTime)).sum())

    def missing_rows(self, state: State) -> pd.DataFrame:
        """The rows that the document does not show after their import."""
        found = []
        for name, rows in self.tables.items():
            if name in self.batch.boundary_files:
                arrived = _boundaries_arrived(rows, state.peaks_of(rows))
            else:
                arrived = _values_arrived(rows, self._elements(name, state))
            found.append(self._faults(name, ~arrived))
        return pd.concat(found, ignore_index=True)

    def calls(self) -> Iterator[list[str]]:
        return self.batch.calls(self.paths.__getitem__)

    def _elements(self, name: str, state: State) -> pd.DataFrame:
        return state.transitions if name in self.batch.transition_files else state.results

    def _faults(self, name: str, is_wrong: Bools) -> pd.DataFrame:
        rows = self.tables[name][is_wrong]
        words = rows.iloc[:, : 3 if name in self.batch.boundary_files else 1]
        elements = [" ".join(row) for row in words.itertuples(index=False, name=None)]
        return pd.DataFrame({"File": name, "Element": pd.Series(elements, dtype=str)})


def _boundaries_arrived(rows: pd.DataFrame, peaks: pd.DataFrame) -> Bools:
    """A label without a chromatogram gets no peak, so one label with the right peak is enough."""
    wanted = np.column_stack([_numbers(rows[name]) for name in TIMES])
    shown = np.column_stack([_numbers(peaks[name]) for name in TIMES])
    row = peaks.row.to_numpy(np.int64)
    tolerance = np.maximum(np.diff(wanted) * _TOLERANCE_OF_WIDTH, _TOLERANCE_MIN)
    is_right = (abs(shown - wanted[row]) <= tolerance[row]).all(axis=1)
    right = np.bincount(row, is_right, len(rows))
    present = np.bincount(row, np.isfinite(shown[:, 0]), len(rows))
    return (right == present) & ((right > 0) | np.isnan(wanted[:, 0]))


def _values_arrived(rows: pd.DataFrame, elements: pd.DataFrame) -> Bools:
    shown = elements.reindex(rows.ElementLocator, fill_value="")
    arrived = _are_in(rows, elements)
    for header in rows.columns.drop("ElementLocator"):
        # Skyline keeps False as no value, and writes numbers in its own way.
        wanted = rows[header].replace("False", "")
        found = shown[header.partition("_")[2]].replace("False", "")
        is_close = np.isclose(_numbers(wanted), _numbers(found), rtol=1e-6, atol=0)
        arrived &= is_close | (wanted.to_numpy(object) == found.to_numpy(object))
    return arrived


def _are_in(rows: pd.DataFrame, elements: pd.DataFrame) -> Bools:
    return elements.index.get_indexer(pd.Index(rows.ElementLocator)) >= 0


def _numbers(text: "pd.Series[str]") -> Floats:
    return pd.to_numeric(text, errors="coerce").to_numpy(float, na_value=np.nan)
