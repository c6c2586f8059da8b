"""Everything that Skyline imports after curation, and the files that undo it."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pandas as pd

from dia_plugins.curation import CurationSettings, Status
from skyline_tool.ledger import Ledger
from skyline_tool.writing.batch import Batch
from skyline_tool.writing.boundaries import addressable, write_boundaries
from skyline_tool.writing.text import write_table

# Annotation: its column in the table, and its type
_RESULT_ANNOTATIONS = {
    "SkyDIA_Suitable": ("Suitable", "true_false"),
    "SkyDIA_SuitabilityScore": ("SuitabilityScore", "number"),
    "SkyDIA_SuitabilityQValue": ("SuitabilityQValue", "number"),
    "SkyDIA_ShapeScore": ("ShapeScore", "number"),
    "SkyDIA_LibraryScore": ("LibraryScore", "number"),
    "SkyDIA_MassErrorScore": ("MassErrorScore", "number"),
    "SkyDIA_ProfileScore": ("ProfileScore", "number"),
    "SkyDIA_PeakStatus": ("PeakStatus", "text"),
}
_TRANSITION_ANNOTATIONS = {"SkyDIA_Reason": ("Reason", "text")}
_PEAK = ["analyte", "run"]  # what one boundary row changes: all labels and all copies


@dataclass
class ImportFiles:
    """The files for one document, written to `folder` and later moved to `final_folder`."""

    folder: Path
    final_folder: Path
    document: Path
    columns: frozenset[str]  # of the document's report
    settings: CurationSettings
    ledger: Ledger
    _do: Batch = field(default_factory=Batch)
    _undo: Batch = field(default_factory=Batch)

    def write(self, peaks: pd.DataFrame, transitions: pd.DataFrame) -> None:
        if "transitions" in self.settings.steps and "TransitionLocator" in self.columns:
            self._write_transitions(transitions[transitions.decided])
        filtered = self._write_boundaries(peaks)
        if "suitability" in self.settings.steps and "PrecursorResultLocator" in self.columns:
            rows = self._located(peaks[peaks.status.notna()], "PrecursorResultLocator", "scores")
            self._annotate(rows, "scores.csv", "precursor_result", _RESULT_ANNOTATIONS)
            self._do.result_files = self._undo.result_files = ["scores.csv"]

        curated, restored = (
            self.document.with_stem(self.document.stem + s) for s in ("_curated", "_restored")
        )
        self._do.write(self.folder / "import.txt", self.final_folder, self.document, curated)
        if filtered:
            batch = replace(self._do, boundary_files=filtered)
            batch.write(
                self.folder / "import_filtered.txt", self.final_folder, self.document, curated
            )
        self._undo.write(
            self.folder / "undo/import.txt", self.final_folder / "undo", curated, restored
        )

    def _write_transitions(self, transitions: pd.DataFrame) -> None:
        """Flags have a file of their own, which imports without any annotation being defined."""
        rows = self._located(transitions, "TransitionLocator", "Quantitative flags")
        for path, flags in (("", rows.Quantitative), ("undo", rows.InputQuantitative)):
            table = rows[["ElementLocator"]].assign(property_Quantitative=flags)
            write_table(table, self.folder / path / "quantitative.csv")
        self._annotate(rows, "reasons.csv", "transition", _TRANSITION_ANNOTATIONS)
        self._do.transition_files = self._undo.transition_files = [
            "quantitative.csv",
            "reasons.csv",
        ]

    def _located(self, rows: pd.DataFrame, locator: str, what: str) -> pd.DataFrame:
        """One bad locator aborts a whole import, and a repeated one would hit the wrong element."""
        usable = ~rows[locator].isin(("", "#N/A")) & ~rows[locator].duplicated(keep=False)
        self.ledger.skip(
            f"{what} not sent to Skyline: no locator of their own", int((~usable).sum())
        )
        return rows[usable].rename(columns={locator: "ElementLocator"})

    def _annotate(
        self, rows: pd.DataFrame, name: str, target: str, annotations: dict[str, tuple[str, str]]
    ) -> None:
        values = {f"annotation_{key}": rows[column] for key, (column, _) in annotations.items()}
        locators = rows[["ElementLocator"]]
        write_table(locators.assign(**values), self.folder / name)
        write_table(locators.assign(**dict.fromkeys(values, "")), self.folder / "undo" / name)
        self._do.definitions |= {key: (target, kind) for key, (_, kind) in annotations.items()}

    def _write_boundaries(self, peaks: pd.DataFrame) -> list[str]:
        """Write the open and the filtered boundaries, and their undo; name the filtered files."""
        steps = self.settings.steps
        if "boundaries" not in steps and "suitability" not in steps:
            return []
        sure = addressable(peaks, self.ledger)
        self.ledger.skip(
            "peaks not sent to Skyline: their run is ambiguous", len(peaks) - len(sure)
        )
        grouped = sure.groupby(_PEAK)
        protected = sure.status.isna() | (sure.status == Status.NOT_CURATED)
        if self.settings.keep_manual_peaks:
            protected |= grouped.set_by_hand.transform("any")
        # One suitable label keeps the peak: an absent light form beside its standard is a result.
        removed = ~grouped.Suitable.transform("any") & ("suitability" in steps)
        rows = sure.assign(removed=removed, no_peak=sure.InputMinStartTime.isna())[~protected]
        rows = rows[rows.repicked | rows.removed]
        self._note_unequal_peaks(rows)
        rows = rows.sort_values([*_PEAK, "no_peak"], kind="stable").drop_duplicates(_PEAK)

        if "boundaries" in steps:
            self._do.boundary_files = write_boundaries(
                rows[rows.repicked], self.folder, "boundaries"
            )
        if "MinStartTime" in self.columns:
            before = rows.assign(
                MinStartTime=rows.InputMinStartTime, MaxEndTime=rows.InputMaxEndTime
            )
            self._undo.boundary_files = write_boundaries(before, self.folder / "undo", "boundaries")
        if "suitability" not in steps:
            return []
        rows.loc[rows.removed, ["MinStartTime", "MaxEndTime"]] = np.nan
        return write_boundaries(rows, self.folder, "boundaries_filtered")

    def _note_unequal_peaks(self, rows: pd.DataFrame) -> None:
        times = (
            rows[["InputMinStartTime", "InputMaxEndTime"]]
            .fillna(-1)
            .groupby([rows.analyte, rows.run])
        )
        if count := int(((times.max() - times.min()).max(axis=1) > 0.05).sum()):
            self.ledger.note(
                f"For {count} peaks the labels or copies of a peptide had different boundaries. "
                "Skyline imports one pair for all, so undo gives them those of the first."
            )
