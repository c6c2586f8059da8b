"""Module 3: the AvG score of each measurement, and which measurements are fit to quantify."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.subscores import published_subscores
from dia_plugins.confidence.comparisons import compare_labels
from dia_plugins.confidence.qvalues import group_q_values
from dia_plugins.curation.context import Context
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.tables import SUBSCORES
from dia_plugins.traces import pairs

_EXPONENTS = np.array([9.5, 4.5, 2.5, 0.5])  # of shape, library, mass and profile


class Cutoff(NamedTuple):
    """How the suitable measurements were told from the rest."""

    score: float  # NaN if none is suitable
    from_decoys: bool
    estimated_fdr: float  # among the suitable targets; NaN without decoys


def measure_subscores(context: Context, zones: Ints, kept: Bools) -> Floats:
    """(run, label, subscore); NaN without a peak, and for a library or mass errors not given."""
    result = np.full((*context.observed.shape, len(SUBSCORES)), np.nan)
    runs, labels = pairs(context.observed & (zones[..., 0] >= 0))
    if len(runs):
        seen = context.observe(zones, runs, labels, np.flatnonzero(kept))
        result[runs, labels] = published_subscores(seen)
    return result


def avg_score(parts: Floats) -> Floats:
    """PSS^9.5 SLS^4.5 M^2.5 MPRA^0.5 over the last axis, without the parts that are unknown."""
    return np.where(np.isnan(parts[..., 0]), np.nan, (np.fmin(parts, 1) ** _EXPONENTS).prod(-1))


def judge_suitability(
    peaks: Records, is_decoy: Bools, peptide: Ints, settings: CurationSettings
) -> Cutoff:
    """Fill in `suitable` and each label's q-values. The arrays have one value per peak."""
    gates = settings.min_shape, settings.min_library, settings.min_mass, settings.min_profile
    passed = ~np.isnan(peaks["score"])
    for name, gate in zip(SUBSCORES, gates, strict=True):
        passed &= ~(peaks[name] < gate)
    # Ranking all that pass the gates first makes the q-values hold for the set that is kept.
    rank = peaks["score"] + passed
    labels = [one.rows for one in compare_labels(peaks["label"], is_decoy, ~np.isnan(rank))]
    for rows in labels:
        peaks["q_value"][rows] = group_q_values(rank[rows], is_decoy[rows], rows)
        peaks["peptide_q_value"][rows] = group_q_values(rank[rows], is_decoy[rows], peptide[rows])

    def can_show_fdr(rows: Ints) -> bool:
        """Even if no decoy passed, few measurements cannot show a rate as low as was asked for."""
        hopeful = passed[rows] & ~is_decoy[rows]
        ideal = group_q_values(rank[rows] + 2 * hopeful, is_decoy[rows], rows)
        return bool((ideal[hopeful] <= settings.fdr).any())

    every = np.arange(len(peaks))
    if not (reachable := can_show_fdr(every)):
        accepted = peaks["score"] >= settings.min_score
    elif all(map(can_show_fdr, labels)):
        accepted = peaks["q_value"] <= settings.fdr
    else:  # the labels together still give a stricter cutoff than the fixed one
        accepted = group_q_values(rank, is_decoy, every) <= settings.fdr
    peaks["suitable"] = suitable = passed & accepted
    if not (suitable & ~is_decoy).any():
        return Cutoff(np.nan, reachable, np.nan)
    least = float(peaks["score"][suitable].min()) if reachable else settings.min_score
    return Cutoff(least, reachable, float(peaks["q_value"][suitable & ~is_decoy].max()))
