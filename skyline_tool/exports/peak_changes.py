"""Which peaks go to Skyline on a boundary row, and with which q-value."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from dia_plugins.arrays import Bools
from dia_plugins.tables import UNSURE, Status
from dia_plugins.verdict import has_failed
from skyline_tool.exports.annotations import PREFIX
from skyline_tool.exports.boundaries import SAME_TIME_MIN
from skyline_tool.exports.destination import Destination
from skyline_tool.exports.shards import Shards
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
