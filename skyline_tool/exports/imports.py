"""Everything that Skyline imports after an analysis, and the files that undo it."""

from collections.abc import Container, Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Bools
from dia_plugins.data.tables import UNSURE, Status
from dia_plugins.data.verdict import has_failed
from skyline_tool.exports import annotations
from skyline_tool.exports.annotations import PREFIX
from skyline_tool.exports.boundaries import SAME_TIME_MIN
from skyline_tool.exports.destination import Destination
from skyline_tool.exports.shards import Shards
from skyline_tool.formats.skyline.numbering import hashes_of
from skyline_tool.ledger import add_counts

REMOVED_BY_FILTER = "target_peaks_removed_by_filter"
_TIMES = ["MinStartTime", "MaxEndTime"]
_INPUT_TIMES = [f"Input{name}" for name in _TIMES]
_SCORES = {"QValue": "QValue", "Score": "ZScore"}  # ours, and Skyline's after "Detection"
_UNEVEN_MIN = 0.05  # between the boundaries of labels; less is their scans falling differently
_PEAK = ["analyte", "run"]  # what one boundary row changes: all labels and all copies
_USED = [
    *(*_PEAK, *_TIMES, *_INPUT_TIMES, *_SCORES, *(f"InputDetection{n}" for n in _SCORES.values())),
    *(
        "status",
        "verdict",
        "repicked",
        "was_changed",
        "set_by_hand",
        "Detected",
        "has_skyline_name",
    ),
    *("PeptideModifiedSequence", "PrecursorCharge", "IsDecoy", "is_molecule", "adducts"),
    *("ReplicateName", "FileName", "FilePath", "SampleName"),
]

RESULT_LOCATOR = "PrecursorResultLocator"


@dataclass(frozen=True)
class PeakChanges:
    """What one part of a study adds to one document's boundary files."""

    to: Destination
    shards: Shards

    def add(self, peaks: pd.DataFrame, is_scored: bool) -> Bools:
        """Returns whether each of `peaks` moves."""
        rows = self._boundary_rows(peaks.filter(_USED), is_scored)
        self._add_boundaries(_one_per_peak(rows), is_scored)
        return peaks.index.isin(rows.index[rows.moves])

    def _add_file(self, rows: pd.DataFrame, name: str) -> None:
        for file, table in self.to.layout.tables(rows, name):
            self.shards.add_import(f"{self.to.folder}/{file}", table)

    def _boundary_rows(self, peaks: pd.DataFrame, is_scored: bool) -> pd.DataFrame:
        """The precursor results that a boundary row may change, and whether one would."""
        rows = self.to.layout.addressable(peaks, self.shards.ledger)
        rows = (
            _with_q_of_all_labels(rows)
            if "QValue" in rows
            else rows.assign(QValue=np.nan, Score=np.nan)
        )

        def for_any_label(flags: "pd.Series[bool] | Bools") -> "pd.Series[bool]":
            return rows[_PEAK].assign(flag=flags).groupby(_PEAK).flag.transform("any")

        new_min, old_min = rows[_TIMES].to_numpy(float), rows[_INPUT_TIMES].to_numpy(float)
        stays = (abs(new_min - old_min) < SAME_TIME_MIN) | (np.isnan(new_min) & np.isnan(old_min))
        failed = has_failed(rows.verdict.to_numpy()) & is_scored
        rows = rows.assign(
            moves=for_any_label(rows.repicked & ~stays.all(axis=1)),
            # One good label keeps the peak: an absent light form beside its standard is a result.
            removed=~for_any_label(~failed),
        )
        protected = rows.status.isna() | ((rows.status == Status.NOT_CURATED) & ~rows.was_changed)
        if self.to.plan.keep_manual_peaks:
            protected |= for_any_label(rows.set_by_hand)
        rows = self._with_q_to_send(rows[~protected])
        had_peak = rows.InputMinStartTime.notna() | ("MinStartTime" not in self.to.columns)
        removed = int((rows.removed & had_peak & ~rows.IsDecoy).sum())
        add_counts(self.shards.counts, {REMOVED_BY_FILTER: removed})
        return rows.assign(removed=rows.removed & had_peak)

    def _with_q_to_send(self, rows: pd.DataFrame) -> pd.DataFrame:
        """A q-value reaches Skyline only on a boundary row, which gives all labels one peak."""
        grouped = rows.groupby(_PEAK)[_INPUT_TIMES]
        spread_min = (grouped.transform("max") - grouped.transform("min")).max(axis=1)
        is_uneven = spread_min > _UNEVEN_MIN
        self.shards.ledger.note_count(
            "For {count} peaks the labels or copies of a peptide had different boundaries. "
            "Skyline imports one pair for all, so undo gives them those of the first.",
            len(rows[is_uneven & (rows.moves | rows.removed)].drop_duplicates(_PEAK)),
        )
        self.shards.ledger.note_count(
            "For {count} peaks that you put back in review, the labels had different boundaries. "
            "If the change had been applied, Skyline now gives them all those of the first.",
            len(rows[is_uneven & rows.was_changed & ~rows.moves].drop_duplicates(_PEAK)),
        )
        has_q = rows.QValue.notna() & rows.MinStartTime.notna()
        is_withheld = has_q & is_uneven & ~rows.moves
        why = "their labels have different boundaries, which the row would change"
        self.shards.ledger.skip(f"q-values not sent as Skyline's own: {why}", is_withheld.sum())
        return rows.assign(has_q=has_q & ~is_withheld)

    def _add_boundaries(self, rows: pd.DataFrame, is_scored: bool) -> None:
        """Skyline marks a row's peak as imported, so a row must change something."""
        earlier = {name: rows.get(f"InputDetection{own}", np.nan) for name, own in _SCORES.items()}
        before = rows.assign(**earlier, **{name: rows[f"Input{name}"] for name in _TIMES})
        had_q = before.QValue.notna() | self._may_have_q(bool(rows.moves.any()))
        is_sent = rows.moves | (rows.has_q & ~np.isclose(rows.QValue, before.QValue, 1e-6, 0))
        rows = rows.assign(sets_scores=rows.has_q | (rows.moves & had_q))
        if self.to.plan.boundaries or rows.has_q.any():
            self._add_file(rows[is_sent], "boundaries")
        is_judged = (
            rows.repicked | rows.has_q | (rows.status.isin(UNSURE) & rows.MinStartTime.notna())
        )
        if len(kept := rows[is_judged & ~is_sent]):
            self._add_file(kept, "boundaries_kept")
        is_touched = is_sent | rows.removed
        if "MinStartTime" in self.to.columns:
            before = before.assign(sets_scores=rows.has_q | had_q)[is_touched]
            self._add_file(before, "undo/boundaries")
        if is_scored:
            rows.loc[rows.removed, [*_TIMES, *_SCORES]] = np.nan
            rows.loc[rows.removed, "sets_scores"] = had_q
            self._add_file(rows[is_touched], "boundaries_filtered")

    def _may_have_q(self, peaks_move: bool) -> bool:
        """For an input that does not say. SkyDIA's own annotations give away an earlier import."""
        if "DetectionQValue" in self.to.columns:
            return False
        if PREFIX + "QValue" in self.to.defined:
            return True
        if peaks_move and "PrecursorResultLocator" in self.to.columns:
            self.shards.ledger.note(
                "The report has no DetectionQValue. If the document has q-values, import with "
                "`skydia apply`: by hand or batch file, peaks that move would keep their old ones."
            )
        return False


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


@dataclass
class ImportFiles:
    """What one part of a study adds to the files for one document."""

    to: Destination
    shards: Shards
    _reflagged: frozenset[int] = frozenset()  # precursors

    def add_transitions(self, transitions: pd.DataFrame) -> None:
        """Flags have a file of their own, which imports without any annotation being defined."""
        if "TransitionLocator" not in self.to.columns:
            return
        decided = transitions[transitions.decided]
        rows = self._located(decided, "TransitionLocator", "Quantitative flags")
        for place, flags in (("", rows.Quantitative), ("undo/", rows.InputQuantitative)):
            table = rows[["ElementLocator"]].assign(property_Quantitative=flags)
            self._add(f"{place}quantitative.csv", table)
        self._annotate(rows, "reasons.csv", annotations.OF_TRANSITIONS)
        self._reflagged = frozenset(rows.precursor[rows.Quantitative != rows.InputQuantitative])

    def add_peaks(self, peaks: pd.DataFrame) -> None:
        is_scored = "Suitable" in peaks or "Detected" in peaks
        moves = np.zeros(len(peaks), bool)
        if self.to.plan.boundaries or is_scored:
            moves = PeakChanges(self.to, self.shards).add(peaks, is_scored)
        if RESULT_LOCATOR not in self.to.columns:
            return
        measured, fresh = peaks.assign(moves=moves)[peaks.status.notna()], []
        stays = measured.moved & ~self.to.layout.can_address(measured)
        why = "they are of a peak that Skyline cannot be told to move"
        self.shards.ledger.skip(f"scores not sent to Skyline: {why}", stays.sum())
        rows = self._located(measured[~stays], RESULT_LOCATOR, "scores")
        if is_scored or "NormalizedArea" in peaks:
            fresh = [name for name in annotations.OF_RESULTS if name in rows]
            self._annotate(rows, "scores.csv", fresh)
        self._add_outdated(rows, fresh)

    def add_normalized(self, peaks: pd.DataFrame) -> None:
        rows = self._located(peaks, RESULT_LOCATOR, "normalized areas")
        self._annotate(rows, "normalized.csv", annotations.OF_NORMALIZATION)

    def _add(self, name: str, table: pd.DataFrame) -> None:
        self.shards.add_import(f"{self.to.folder}/{name}", table)

    def _located(self, rows: pd.DataFrame, locator: str, what: str) -> pd.DataFrame:
        """One bad locator aborts a whole import, and a repeated one would hit the wrong element."""
        unusable, ledger = rows[locator].isin(("", "#N/A")), self.shards.ledger
        if len(self.to.repeated_locators):
            unusable |= np.isin(hashes_of(rows[locator], self.to.report), self.to.repeated_locators)
        ledger.skip(f"{what} not sent to Skyline: no locator of their own", unusable.sum())
        is_of_file = rows[locator].astype(str).str.contains(annotations.OF_ONE_FILE) & ~unusable
        ledger.skip(f"{what} not sent to Skyline: {annotations.SEVERAL_FILES}", is_of_file.sum())
        return rows[~(unusable | is_of_file)].rename(columns={locator: "ElementLocator"})

    def _annotate(self, rows: pd.DataFrame, name: str, columns: Iterable[str]) -> None:
        values = {annotations.header_of(column): rows[column] for column in columns}
        self._add(name, pd.DataFrame({"ElementLocator": rows.ElementLocator, **values}))
        self._add(f"undo/{name}", _emptied(rows, values))

    def _add_outdated(self, rows: pd.DataFrame, fresh: Container[str]) -> None:
        """Empty what earlier analyses said of the peaks that move, or whose area changes."""
        earlier = [
            name
            for name in annotations.OF_RESULTS
            if name not in fresh and annotations.PREFIX + name in self.to.defined
        ]
        of_areas = [name for name in earlier if name not in annotations.OF_DETECTION]
        is_reflagged = rows.precursor.isin(self._reflagged) & ~rows.moves
        parts = {"peaks": (rows.moves, earlier), "areas": (is_reflagged, of_areas)}
        for part, (is_outdated, names) in parts.items():
            if names and is_outdated.any():
                headers = map(annotations.header_of, names)
                self._add(f"outdated_{part}.csv", _emptied(rows[is_outdated], headers))


def _emptied(rows: pd.DataFrame, headers: Iterable[str]) -> pd.DataFrame:
    return pd.DataFrame({"ElementLocator": rows.ElementLocator, **dict.fromkeys(headers, "")})
