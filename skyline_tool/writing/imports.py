"""Everything that Skyline imports after an analysis, and the files that undo it."""

from collections.abc import Callable, Container, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools, Ints
from dia_plugins.results import Status
from dia_plugins.verdict import has_failed
from skyline_tool.ledger import Ledger
from skyline_tool.reading.area_columns import AREAS_REPORT_NAME
from skyline_tool.writing import annotations
from skyline_tool.writing.batch import Batch, Manifest
from skyline_tool.writing.boundaries import SAME_TIME_MIN, addressable, write_boundaries
from skyline_tool.writing.text import write_table

_TIMES = ["MinStartTime", "MaxEndTime"]
_INPUT_TIMES = [f"Input{name}" for name in _TIMES]
_SCORES = {"QValue": "QValue", "Score": "ZScore"}  # ours, and Skyline's after "Detection"
_UNEVEN_MIN = 0.05  # between the boundaries of labels; less is their scans falling differently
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
        moves = pd.Series(False, peaks.index)
        if self.plan.boundaries or is_scored:
            rows = self._boundary_rows(peaks, is_scored)
            self._write_boundaries(_one_per_peak(rows), is_scored)
            moves[rows.index[rows.moves]] = True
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

    def _boundary_rows(self, peaks: pd.DataFrame, is_scored: bool) -> pd.DataFrame:
        """The precursor results that a boundary row may change, and whether one would."""
        rows = addressable(peaks, self.ledger)
        rows = (
            _with_q_of_all_labels(rows)
            if "QValue" in rows
            else rows.assign(QValue=np.nan, Score=np.nan)
        )

        def for_any_label(flags: "pd.Series[bool] | Bools") -> "pd.Series[bool]":
            return rows.assign(flag=flags).groupby(_PEAK).flag.transform("any")

        shift_min = abs(rows[_TIMES].to_numpy(float) - rows[_INPUT_TIMES].to_numpy(float))
        failed = has_failed(rows.verdict.to_numpy()) & is_scored
        rows = rows.assign(
            moves=for_any_label(rows.repicked & ~(shift_min < SAME_TIME_MIN).all(axis=1)),
            # One good label keeps the peak: an absent light form beside its standard is a result.
            removed=~for_any_label(~failed),
        )
        protected = rows.status.isna() | (rows.status == Status.NOT_CURATED)
        if self.plan.keep_manual_peaks:
            protected |= for_any_label(rows.set_by_hand)
        rows = self._with_q_to_send(rows[~protected])
        had_peak = rows.InputMinStartTime.notna() | ("MinStartTime" not in self.columns)
        self.removed_by_filter = int((rows.removed & had_peak & ~rows.IsDecoy).sum())
        return rows.assign(removed=rows.removed & had_peak)

    def _with_q_to_send(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A q-value reaches Skyline only on a boundary row, which gives all labels one peak."""
        grouped = rows.groupby(_PEAK)[_INPUT_TIMES]
        spread_min = (grouped.transform("max") - grouped.transform("min")).max(axis=1)
        is_uneven = spread_min > _UNEVEN_MIN
        if count := len(rows[is_uneven & (rows.moves | rows.removed)].drop_duplicates(_PEAK)):
            self.ledger.note(
                f"For {count} peaks the labels or copies of a peptide had different boundaries. "
                "Skyline imports one pair for all, so undo gives them those of the first."
            )
        has_q = rows.QValue.notna() & rows.MinStartTime.notna()
        is_withheld = has_q & is_uneven & ~rows.moves
        why = "their labels have different boundaries, which the row would change"
        self.ledger.skip(f"q-values not sent as Skyline's own: {why}", is_withheld.sum())
        return rows.assign(has_q=has_q & ~is_withheld)

    def _write_boundaries(self, rows: pd.DataFrame, is_scored: bool) -> None:
        """Skyline marks a row's peak as imported, so a row must change something."""
        earlier = {name: rows.get(f"InputDetection{own}", np.nan) for name, own in _SCORES.items()}
        before = rows.assign(**earlier, **{name: rows[f"Input{name}"] for name in _TIMES})
        # An older report does not say whether there is a q-value to take from a peak that moves.
        had_q = before.QValue.notna() | any(
            "DetectionQValue" not in self.columns and annotations.PREFIX + name in self.defined
            for name in annotations.OF_DETECTION
        )
        is_sent = rows.moves | (rows.has_q & ~np.isclose(rows.QValue, before.QValue, 1e-6, 0))
        rows = rows.assign(sets_scores=rows.has_q | (rows.moves & had_q))
        if self.plan.boundaries or rows.has_q.any():
            self._do.boundary_files = write_boundaries(rows[is_sent], self.folder, "boundaries")
        if len(kept := rows[(rows.repicked | rows.has_q) & ~is_sent]):
            self._do.kept_files = write_boundaries(kept, self.folder, "boundaries_kept")
        is_touched = is_sent | rows.removed
        if "MinStartTime" in self.columns:
            before = before.assign(sets_scores=rows.has_q | had_q)[is_touched]
            self._undo.boundary_files = write_boundaries(before, self.folder / "undo", "boundaries")
        if is_scored:
            rows.loc[rows.removed, [*_TIMES, *_SCORES]] = np.nan
            rows.loc[rows.removed, "sets_scores"] = had_q
            self._filtered = write_boundaries(rows[is_touched], self.folder, "boundaries_filtered")


def _one_per_peak(rows: pd.DataFrame) -> pd.DataFrame:
    """A label that had a peak speaks for the others."""
    rows = rows.assign(no_peak=rows.InputMinStartTime.isna())
    return rows.sort_values([*_PEAK, "no_peak"], kind="stable").drop_duplicates(_PEAK)


def _with_q_of_all_labels(peaks: pd.DataFrame) -> pd.DataFrame:
    """A boundary row sets all labels. It gets their worst q-value, or none if they disagree."""
    measured = peaks[peaks.status.notna()]
    worst = measured.groupby(_PEAK).agg(
        QValue=("QValue", "max"), Score=("Score", "min"), verdicts=("Detected", "nunique")
    )
    return peaks.drop(columns=["QValue", "Score"]).join(worst[worst.pop("verdicts") == 1], _PEAK)


def _header(column: str) -> str:
    return f"annotation_{annotations.PREFIX}{column}"


def _hashes(texts: "pd.Series[str]") -> Ints:
    """Millions of locators would not fit in memory, but their hashes do."""
    return np.fromiter(map(hash, texts.to_numpy(object)), np.int64, len(texts))
