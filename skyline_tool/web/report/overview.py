"""What the page needs of the result tables, summed up a part at a time."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from dia_plugins.data.arrays import Floats, Records
from dia_plugins.data.tables import Status, declare, table_of

_SCORED = declare(score=np.float32, q=float, is_decoy=bool)
_NAMES = ["PeptideModifiedSequence", "PrecursorCharge", "ProteinName"]


class Overview(NamedTuple):
    analytes: pd.DataFrame  # of the targets: their names, doubt, and runs of each kind
    score_name: str  # empty without scores
    scores: Records  # of each peak
    precursor_q: Floats  # over the study, of each target

    @classmethod
    def joined(cls, parts: list["Overview"]) -> "Overview":
        return cls(
            pd.concat(part.analytes for part in parts),
            parts[0].score_name,
            np.concatenate([part.scores for part in parts]),
            np.concatenate([part.precursor_q for part in parts]),
        )


def overview_of(
    peaks: pd.DataFrame, transitions: pd.DataFrame | None = None, first_analyte: int = 0
) -> Overview:
    targets = judged(peaks)
    analytes = _by_analyte(targets, transitions)
    names = peaks[["analyte", *_NAMES]].drop_duplicates("analyte").set_index("analyte")
    analytes, precursor_q = analytes.join(names), np.zeros(0)
    if "StudyQValue" in peaks:
        analytes["StudyQValue"] = peaks.groupby("analyte").StudyQValue.min()
        precursor_q = targets.groupby(["analyte", "label"]).StudyQValue.min().to_numpy()
    pairs = ("Score", "QValue"), ("SuitabilityScore", "SuitabilityQValue")
    score, q = next((pair for pair in pairs if pair[0] in peaks), ("", ""))
    scores = np.zeros(0, _SCORED)
    if score:
        scores = table_of(
            _SCORED, len(peaks), score=peaks[score], q=peaks[q], is_decoy=peaks.IsDecoy
        )
    return Overview(analytes.set_axis(analytes.index + first_analyte), score, scores, precursor_q)


def judged(peaks: pd.DataFrame) -> pd.DataFrame:
    """The targets' peaks, each with whether it is `good`, whether it `moved`, and its `doubt`."""
    shown = ["analyte", "label", "run", "status", "ReplicateName", "IsotopeLabelType", "Usable"]
    times = ["MinStartTime", "MaxEndTime", "InputMinStartTime", "InputMaxEndTime"]
    verdicts = ["UsableReason", "PeakStatus", "PeakQuality", "PeakQualityReason"]
    rows = peaks.filter([*shown, *times, *verdicts, "moved", "StudyQValue", "Decision"])
    rows = rows[~peaks.IsDecoy & peaks.status.notna()].drop_duplicates(["analyte", "run", "label"])
    good, unsure = rows.Usable, rows.status.isin((Status.IN_DOUBT, Status.LABELS_APART))
    unseen = ~good & (rows.status == Status.EXPECTED_TIME)
    weak = ~good & ~unseen
    doubt = 0.3 * (rows.moved | unsure) + 0.3 * weak + 0.4 * (rows.moved & weak)
    if "PeakQuality" in rows:
        doubt = 1 - rows.PeakQuality.fillna(0) * (1 - doubt)
    # An absent analyte leaves little to review.
    return rows.assign(
        good=good, weak=weak, unseen=unseen, unsure=unsure, doubt=doubt.mask(unseen, 0.1)
    )


def _by_analyte(targets: pd.DataFrame, transitions: pd.DataFrame | None) -> pd.DataFrame:
    by_run = targets.groupby(["analyte", "run"])
    runs = (
        by_run[["good", "moved", "weak", "unseen", "unsure"]].any().assign(doubt=by_run.doubt.max())
    )
    table = runs.assign(runs=1).groupby("analyte").sum().assign(dropped=0, offered=1, flaws="")
    if transitions is not None:
        own = transitions[transitions.InputQuantitative].drop_duplicates(["analyte", "transition"])
        counts = (~own.Quantitative).groupby(own.analyte).agg(["sum", "size"])
        table[["dropped", "offered"]] = counts.reindex(table.index, fill_value=0)
    if "PeakQuality" in targets:
        seen = targets[~targets.unseen].sort_values("PeakQuality", kind="stable")
        table["flaws"] = seen.groupby("analyte").PeakQualityReason.first().astype(str)
    table["left"] = table.index.isin(targets.analyte[targets.status == Status.NOT_CURATED])
    is_decided = targets.get("Decision", pd.Series("", targets.index)) != ""
    table["decided"] = table.index.isin(targets.analyte[is_decided])
    table["moved_in_vain"] = table.index.isin(targets.analyte[targets.moved & targets.weak])
    doubt = table.doubt / table.runs + 0.3 * table.dropped / table.offered.clip(lower=1)
    # A peptide that no run shows is most likely just absent, and there is little to review.
    table["doubt"] = np.where(table.left, 1, doubt.clip(upper=1) * np.where(table.good, 1, 0.3))
    return table
