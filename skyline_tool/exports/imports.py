"""Everything that Skyline imports after an analysis, and the files that undo it."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.arrays import Ints
from skyline_tool.exports import annotations
from skyline_tool.exports.batch import Batch, Manifest
from skyline_tool.exports.peak_changes import ImportPlan, PeakChanges
from skyline_tool.formats.delimited import write_table
from skyline_tool.formats.skyline.area_columns import AREAS_REPORT_NAME
from skyline_tool.ledger import Ledger


@dataclass
class ImportFiles:
    """The files for one document, written to `folder` and later moved to `final_folder`."""

    folder: Path
    final_folder: Path
    document: Path
    columns: frozenset[str]  # of the document's report
    plan: ImportPlan
    ledger: Ledger
    document_is_known: bool
    defined: Container[str]  # the annotations that the document has
    removed_by_filter: int = 0  # of the targets' peaks
    _runs: set[tuple[str, str]] = field(default_factory=set)
    _do: Batch = field(default_factory=Batch)
    _undo: Batch = field(default_factory=Batch)
    _filtered: list[str] = field(default_factory=list)
    _reflagged: set[int] = field(default_factory=set)  # precursors

    def add_transitions(self, transitions: pd.DataFrame) -> None:
        """Flags have a file of their own, which imports without any annotation being defined."""
        if "TransitionLocator" not in self.columns:
            return
        rows = self._located(
            transitions[transitions.decided], "TransitionLocator", "Quantitative flags"
        )
        for place, flags in (("", rows.Quantitative), ("undo", rows.InputQuantitative)):
            table = rows[["ElementLocator"]].assign(property_Quantitative=flags)
            write_table(table, self.folder / place / "quantitative.csv", verbatim=True)
        self._annotate(rows, "reasons.csv", "transition", annotations.OF_TRANSITIONS)
        self._reflagged = set(rows.precursor[rows.Quantitative != rows.InputQuantitative])
        names = ["quantitative.csv", "reasons.csv"]
        self._do.transition_files = self._undo.transition_files = names

    def add_peaks(self, peaks: pd.DataFrame) -> None:
        self._add_runs(peaks)
        is_scored = "Suitable" in peaks or "Detected" in peaks
        moves = np.zeros(len(peaks), bool)
        if self.plan.boundaries or is_scored:
            files = PeakChanges(self.folder, self.columns, self.plan, self.ledger, self.defined)
            moves = files.write(peaks, is_scored)
            self._do.boundary_files, self._do.kept_files = files.changed, files.kept
            self._undo.boundary_files, self._filtered = files.undone, files.filtered
            self.removed_by_filter = files.removed_by_filter
        if "PrecursorResultLocator" not in self.columns:
            return
        measured, kinds = peaks.assign(moves=moves)[peaks.status.notna()], {}
        rows = self._located(measured, "PrecursorResultLocator", "scores")
        if is_scored or "NormalizedArea" in peaks:
            kinds = {name: kind for name, kind in annotations.OF_RESULTS.items() if name in rows}
            self._annotate(rows, "scores.csv", "precursor_result", kinds)
            self._do.result_files, self._undo.result_files = ["scores.csv"], ["scores.csv"]
        self._write_outdated(rows, kinds)

    def add_normalized(
        self, runs: pd.DataFrame, parts: Callable[[], Iterator[pd.DataFrame]]
    ) -> None:
        """`parts` gives the peaks a few at a time, and is called twice."""
        self._add_runs(runs)
        locator = "PrecursorResultLocator"
        if locator not in self.columns:
            self.ledger.note(
                f"Without the column {locator}, Skyline cannot import the normalized areas. "
                f"The report {AREAS_REPORT_NAME} has it."
            )
            return
        hashes = np.sort(np.concatenate([_hashes(rows[locator]) for rows in parts()]))
        repeated = np.unique(hashes[1:][hashes[1:] == hashes[:-1]])
        for rows in parts():
            if len(repeated):
                rows.loc[np.isin(_hashes(rows[locator]), repeated), locator] = ""
            rows = self._located(rows, locator, "normalized areas")
            self._annotate(rows, "normalized.csv", "precursor_result", annotations.OF_NORMALIZATION)
        self._do.result_files = self._undo.result_files = ["normalized.csv"]

    def write_batches(self) -> None:
        batches = {"import": self._do}
        curated = self.document.with_stem(f"{self.document.stem}_curated")
        forward = self.final_folder, self.document, curated
        self._do.without(self.defined).write(self.folder / "import.txt", *forward)
        if self._filtered:
            filtered = batches["filtered"] = replace(self._do, boundary_files=self._filtered)
            filtered.without(self.defined).write(self.folder / "import_filtered.txt", *forward)
        if self._undo != Batch():
            restored = self.document.with_stem(f"{self.document.stem}_restored")
            self._undo.write(
                self.folder / "undo/import.txt", self.final_folder / "undo", curated, restored
            )
            batches["undo"] = self._undo
        name = self.document.name if self.document_is_known else None
        Manifest(name, sorted(self._runs), self.plan.keep_manual_peaks, batches).write(self.folder)

    def _add_runs(self, rows: pd.DataFrame) -> None:
        names = rows[["ReplicateName", "FileName"]].drop_duplicates()
        self._runs |= set(zip(names.ReplicateName, names.FileName, strict=True))

    def _located(self, rows: pd.DataFrame, locator: str, what: str) -> pd.DataFrame:
        """One bad locator aborts a whole import, and a repeated one would hit the wrong element."""
        unusable = rows[locator].isin(("", "#N/A")) | rows[locator].duplicated(keep=False)
        self.ledger.skip(f"{what} not sent to Skyline: no locator of their own", unusable.sum())
        is_of_file = rows[locator].astype(str).str.contains(annotations.OF_ONE_FILE) & ~unusable
        self.ledger.skip(
            f"{what} not sent to Skyline: {annotations.SEVERAL_FILES}", is_of_file.sum()
        )
        return rows[~(unusable | is_of_file)].rename(columns={locator: "ElementLocator"})

    def _annotate(self, rows: pd.DataFrame, name: str, target: str, kinds: dict[str, str]) -> None:
        values = {_header(column): rows[column] for column in kinds}
        locators = rows[["ElementLocator"]]
        write_table(locators.assign(**values), self.folder / name, append=True, verbatim=True)
        cleared = locators.assign(**dict.fromkeys(values, ""))
        write_table(cleared, self.folder / "undo" / name, append=True, verbatim=True)
        self._do.definitions |= {
            annotations.PREFIX + column: (target, kind) for column, kind in kinds.items()
        }

    def _write_outdated(self, rows: pd.DataFrame, fresh: Container[str]) -> None:
        """Empty what earlier analyses said of the peaks that move, or whose area changes."""
        earlier = [
            name
            for name in annotations.OF_RESULTS
            if name not in fresh and annotations.PREFIX + name in self.defined
        ]
        of_areas = [name for name in earlier if name not in annotations.OF_DETECTION]
        is_reflagged = rows.precursor.isin(self._reflagged) & ~rows.moves
        parts = {"peaks": (rows.moves, earlier), "areas": (is_reflagged, of_areas)}
        for part, (is_outdated, names) in parts.items():
            if names and is_outdated.any():
                empty = dict.fromkeys(map(_header, names), "")
                table = rows.loc[is_outdated, ["ElementLocator"]].assign(**empty)
                write_table(table, self.folder / f"outdated_{part}.csv", verbatim=True)
                self._do.outdated_files.append(f"outdated_{part}.csv")


def _header(column: str) -> str:
    return f"annotation_{annotations.PREFIX}{column}"


def _hashes(texts: "pd.Series[str]") -> Ints:
    """Millions of locators would not fit in memory, but their hashes do."""
    return np.fromiter(map(hash, texts.to_numpy(object)), np.int64, len(texts))
