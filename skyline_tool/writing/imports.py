"""Everything that Skyline imports after an analysis, and the files that undo it."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.arrays import Ints
from dia_plugins.results import Status
from dia_plugins.verdict import has_failed
from skyline_tool.ledger import Ledger
from skyline_tool.writing.batch import Batch, Manifest
from skyline_tool.writing.boundaries import addressable, write_boundaries
from skyline_tool.writing.text import write_table

_NORMALIZED = dict.fromkeys(("NormalizedArea", "NormalizationFactor"), "number")
# A table's columns that become annotations, if it has them, as SkyDIA_<column>; and their types
_RESULT_ANNOTATIONS = {
    "Suitable": "true_false",
    **dict.fromkeys(("SuitabilityScore", "SuitabilityQValue", "ShapeScore"), "number"),
    **dict.fromkeys(("LibraryScore", "MassErrorScore", "ProfileScore"), "number"),
    "Detected": "true_false",
    **dict.fromkeys(("Score", "QValue", "StudyQValue", "PEP", "Quantity"), "number"),
    "PeakStatus": "text",
    "Usable": "true_false",
    "UsableReason": "text",
    **_NORMALIZED,
}
_PEAK = ["analyte", "run"]  # what one boundary row changes: all labels and all copies


class ImportPlan(NamedTuple):
    boundaries: bool  # whether peaks were picked anew
    keep_manual_peaks: bool


@dataclass
class ImportFiles:
    """The files for one document, written to `folder` and later moved to `final_folder`."""

    folder: Path
    final_folder: Path
    document: Path
    columns: frozenset[str]  # of the document's report
    plan: ImportPlan
    ledger: Ledger
    document_is_known: bool = False
    removed_by_filter: int = 0  # of the targets' peaks
    _runs: set[tuple[str, str]] = field(default_factory=set)
    _do: Batch = field(default_factory=Batch)
    _undo: Batch = field(default_factory=Batch)
    _filtered: list[str] = field(default_factory=list)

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
        self._annotate(rows, "reasons.csv", "transition", {"Reason": "text"})
        names = ["quantitative.csv", "reasons.csv"]
        self._do.transition_files = self._undo.transition_files = names

    def add_peaks(self, peaks: pd.DataFrame) -> None:
        self._add_runs(peaks)
        is_scored = "Suitable" in peaks or "Detected" in peaks
        if self.plan.boundaries or is_scored:
            self._write_boundaries(self._changed_peaks(peaks, is_scored), is_scored)
        if (is_scored or "NormalizedArea" in peaks) and "PrecursorResultLocator" in self.columns:
            rows = self._located(peaks[peaks.status.notna()], "PrecursorResultLocator", "scores")
            kinds = {name: kind for name, kind in _RESULT_ANNOTATIONS.items() if name in rows}
            self._annotate(rows, "scores.csv", "precursor_result", kinds)
            self._do.result_files = self._undo.result_files = ["scores.csv"]

    def add_normalized(
        self, runs: pd.DataFrame, parts: Callable[[], Iterator[pd.DataFrame]]
    ) -> None:
        """`parts` gives the peaks a few at a time, and is called twice."""
        self._add_runs(runs)
        locator = "PrecursorResultLocator"
        if locator not in self.columns:
            self.ledger.note(
                f"Without the column {locator}, Skyline cannot import the normalized areas. "
                "The report SkyDIA_Areas has it."
            )
            return
        hashes = np.sort(np.concatenate([_hashes(rows[locator]) for rows in parts()]))
        repeated = np.unique(hashes[1:][hashes[1:] == hashes[:-1]])
        for rows in parts():
            if len(repeated):
                rows.loc[np.isin(_hashes(rows[locator]), repeated), locator] = ""
            rows = self._located(rows, locator, "normalized areas")
            self._annotate(rows, "normalized.csv", "precursor_result", _NORMALIZED)
        self._do.result_files = self._undo.result_files = ["normalized.csv"]

    def write_batches(self) -> None:
        batches = {"import": self._do}
        curated = self.document.with_stem(f"{self.document.stem}_curated")
        forward = self.final_folder, self.document, curated
        self._do.write(self.folder / "import.txt", *forward)
        if self._filtered:
            filtered = batches["filtered"] = replace(self._do, boundary_files=self._filtered)
            filtered.write(self.folder / "import_filtered.txt", *forward)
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
        return rows[~unusable].rename(columns={locator: "ElementLocator"})

    def _annotate(self, rows: pd.DataFrame, name: str, target: str, kinds: dict[str, str]) -> None:
        values = {f"annotation_SkyDIA_{column}": rows[column] for column in kinds}
        locators = rows[["ElementLocator"]]
        write_table(locators.assign(**values), self.folder / name, append=True, verbatim=True)
        cleared = locators.assign(**dict.fromkeys(values, ""))
        write_table(cleared, self.folder / "undo" / name, append=True, verbatim=True)
        self._do.definitions |= {
            f"SkyDIA_{column}": (target, kind) for column, kind in kinds.items()
        }

    def _changed_peaks(self, peaks: pd.DataFrame, is_scored: bool) -> pd.DataFrame:
        """One row for each peak that is `sent` with its boundaries, or `removed` by the filter."""
        sure = addressable(peaks, self.ledger)
        self.ledger.skip(
            "peaks not sent to Skyline: their run is ambiguous", len(peaks) - len(sure)
        )
        failed = has_failed(sure.verdict.to_numpy()) & is_scored
        sure = sure.assign(failed=failed, no_peak=sure.InputMinStartTime.isna())
        if "QValue" in sure:
            sure = _with_q_of_all_labels(sure)
        grouped = sure.groupby(_PEAK)
        protected = sure.status.isna() | (sure.status == Status.NOT_CURATED)
        if self.plan.keep_manual_peaks:
            protected |= grouped.set_by_hand.transform("any")
        # A q-value can only reach Skyline on a boundary row.
        sent = sure.repicked | (
            sure.QValue.notna() & sure.MinStartTime.notna() if "QValue" in sure else False
        )
        # One good label keeps the peak: an absent light form beside its standard is a result.
        rows = sure.assign(sent=sent, removed=grouped.failed.transform("all"))[~protected]
        rows = rows[rows.sent | rows.removed]
        had_peak = ~rows.no_peak | ("MinStartTime" not in self.columns)
        self.removed_by_filter = int((rows.removed & had_peak & ~rows.IsDecoy).sum())
        self._note_unequal_peaks(rows)
        return rows.sort_values([*_PEAK, "no_peak"], kind="stable").drop_duplicates(_PEAK)

    def _write_boundaries(self, rows: pd.DataFrame, filtered: bool) -> None:
        if self.plan.boundaries or "QValue" in rows:
            self._do.boundary_files = write_boundaries(rows[rows.sent], self.folder, "boundaries")
        if "MinStartTime" in self.columns:
            times = {name: rows[f"Input{name}"] for name in ("MinStartTime", "MaxEndTime")}
            before = rows.drop(columns="QValue", errors="ignore").assign(**times)
            self._undo.boundary_files = write_boundaries(before, self.folder / "undo", "boundaries")
        if filtered:
            rows.loc[rows.removed, ["MinStartTime", "MaxEndTime"]] = np.nan
            self._filtered = write_boundaries(rows, self.folder, "boundaries_filtered")

    def _note_unequal_peaks(self, rows: pd.DataFrame) -> None:
        times = rows[["InputMinStartTime", "InputMaxEndTime"]].fillna(-1)
        grouped = times.groupby([rows.analyte, rows.run])
        if count := int(((grouped.max() - grouped.min()).max(axis=1) > 0.05).sum()):
            self.ledger.note(
                f"For {count} peaks the labels or copies of a peptide had different boundaries. "
                "Skyline imports one pair for all, so undo gives them those of the first."
            )


def _with_q_of_all_labels(peaks: pd.DataFrame) -> pd.DataFrame:
    """A boundary row sets all labels. It gets their worst q-value, or none if they disagree."""
    measured = peaks[peaks.status.notna()]
    worst = measured.groupby(_PEAK).agg(
        QValue=("QValue", "max"), Score=("Score", "min"), verdicts=("Detected", "nunique")
    )
    return peaks.drop(columns=["QValue", "Score"]).join(worst[worst.pop("verdicts") == 1], _PEAK)


def _hashes(texts: "pd.Series[str]") -> Ints:
    """Millions of locators would not fit in memory, but their hashes do."""
    return np.fromiter(map(hash, texts.to_numpy(object)), np.int64, len(texts))
