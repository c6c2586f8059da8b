"""Module 3: which measurements are fit to quantify, by their AvG scores."""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation.settings import CurationSettings
from dia_plugins.data.arrays import Bools, Ints, Records
from dia_plugins.data.tables import SUBSCORES, UNSURE, Findings, declare, table_of
from dia_plugins.scoring.balance import compare_labels
from dia_plugins.scoring.qvalues import cautious_q_values, group_q_values

_GATED = declare(analyte=np.int32, label=np.int16, score=float, passes=bool)
_JUDGED = declare(q_value=float, peptide_q_value=float, suitable=bool)


class Cutoff(NamedTuple):
    """How the suitable measurements were told from the rest."""

    score: float  # NaN if none is suitable
    from_decoys: bool
    estimated_fdr: float  # among the suitable targets; NaN without decoys
    has_q_values: bool


def gated_scores(peaks: Records, settings: CurationSettings) -> Records:
    """Each peak's score, and whether it was seen and reaches the gate of every measure it has."""
    gates = settings.min_shape, settings.min_library, settings.min_mass, settings.min_profile
    passes = ~np.isnan(peaks["score"]) & ~np.isin(peaks["status"], UNSURE)
    passes &= ~(peaks["signal_to_noise"] < settings.min_signal_to_noise)
    for name, gate in zip(SUBSCORES, gates, strict=True):
        passes &= ~(peaks[name] < gate)
    known = {name: peaks[name] for name in ("analyte", "label", "score")}
    return table_of(_GATED, len(peaks), passes=passes, **known)


def judge_suitability(
    peaks: Records,
    is_decoy: Bools,
    peptide: Ints,
    settings: CurationSettings,
    is_scored: bool = False,
) -> tuple[Records, Cutoff]:
    """From the `gated_scores` of a study, each label's q-values and the suitable peaks.

    `is_decoy` and `peptide` have one value per analyte. Decoys set the cut-off only where nothing
    else controls the error. If the study `is_scored`, its peaks need not pass a second q-value.
    """
    is_decoy, passes, score = is_decoy[peaks["analyte"]], peaks["passes"], peaks["score"]
    # Ranking all that pass the gates first makes the q-values hold for the set that is kept.
    rank, judged = score + passes, table_of(_JUDGED, len(peaks))
    labels = [one.rows for one in compare_labels(peaks["label"], is_decoy, ~np.isnan(rank))]
    for rows in labels:
        own = rank[rows], is_decoy[rows]
        judged["q_value"][rows] = cautious_q_values(*own)
        judged["peptide_q_value"][rows] = group_q_values(*own, peptide[peaks["analyte"][rows]])

    def can_show_fdr(rows: Ints | slice) -> bool:
        """Even if no decoy passed, few measurements cannot show a rate as low as was asked for."""
        hopeful = passes[rows] & ~is_decoy[rows]
        ideal = cautious_q_values(rank[rows] + 2 * hopeful, is_decoy[rows])
        return bool((ideal[hopeful] <= settings.fdr).any())

    if not (reachable := not is_scored and can_show_fdr(slice(None))):
        accepted = score >= settings.min_score
    elif len(labels) == 1 or all(map(can_show_fdr, labels)):
        accepted = judged["q_value"] <= settings.fdr
    else:  # the labels together still give a stricter cutoff than the fixed one
        accepted = cautious_q_values(rank, is_decoy) <= settings.fdr
    judged["suitable"] = suitable = passes & accepted
    has_q_values = not np.isnan(judged["q_value"]).all()
    if not (suitable & ~is_decoy).any():
        return judged, Cutoff(np.nan, reachable, np.nan, has_q_values)
    lowest = float(score[suitable].min()) if reachable else settings.min_score
    fdr = float(judged["q_value"][suitable & ~is_decoy].max())
    return judged, Cutoff(lowest, reachable, fdr, has_q_values)


def with_suitability(findings: Findings, judged: Records) -> Findings:
    """The findings with the q-values and flags of `judge_suitability`."""
    peaks = findings.peaks.copy()
    for name in _JUDGED.names or ():
        peaks[name] = judged[name]
    return findings._replace(peaks=peaks, has_suitability=True)
