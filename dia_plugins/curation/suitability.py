"""Module 3: the AvG score of each measurement, and which measurements are fit to quantify."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.forms import forms_of
from dia_plugins.chromatograms.subscores import published_subscores, score_subset
from dia_plugins.confidence.comparisons import compare_labels
from dia_plugins.confidence.qvalues import cautious_q_values, group_q_values
from dia_plugins.curation.context import Context
from dia_plugins.curation.quality import HALVING_SNR, Quality, rate_peaks
from dia_plugins.curation.settings import CurationSettings
from dia_plugins.tables import SUBSCORES, UNSEEN, Findings, Flaw, declare, table_of
from dia_plugins.traces import pairs

_EXPONENTS = np.array([9.5, 4.5, 2.5, 0.5])  # of shape, library, mass and profile
_MAIN_SHARE, _MIN_MAIN = 0.8, 3
_UNSEEN_QUALITY = 0.25  # times that of whatever lies within its boundaries
_GATED = declare(analyte=np.int32, label=np.int16, score=float, passes=bool)
_JUDGED = declare(q_value=float, peptide_q_value=float, suitable=bool)


class Cutoff(NamedTuple):
    """How the suitable measurements were told from the rest."""

    score: float  # NaN if none is suitable
    from_decoys: bool
    estimated_fdr: float  # among the suitable targets; NaN without decoys
    has_q_values: bool


def assess(context: Context, zones: Ints, kept: Bools, rows: Records) -> None:
    """Fill in the scores and the quality of an analyte's rows of PEAK, whose status is known."""
    at, quality = pairs(context.traces.has_chromatogram), rate_peaks(context, zones, kept)
    parts, score = score_peaks(context, zones, kept, quality)
    for name, values in zip(SUBSCORES, parts[at].T, strict=True):
        rows[name] = values
    rows["score"], rows["signal_to_noise"] = score[at], quality.snr[at]
    is_unseen = np.isin(rows["status"], UNSEEN)
    rows["quality"] = quality.value[at] * np.where(is_unseen, _UNSEEN_QUALITY, 1)
    rows["flaws"] = np.where(is_unseen, Flaw.NOT_SEEN, quality.flaws[at])


def score_peaks(
    context: Context, zones: Ints, kept: Bools, quality: Quality | None = None
) -> tuple[Floats, Floats]:
    """(run, label, subscore) and (run, label) the score; NaN without a peak.

    A subscore is also NaN for a library or mass errors that were not given.
    """
    parts, transitions = (
        np.full((*context.observed.shape, len(SUBSCORES)), np.nan),
        np.flatnonzero(kept),
    )
    runs, labels = at = pairs(context.observed & (zones[..., 0] >= 0))
    if not len(runs):
        return parts, parts[..., 0]
    seen = context.observe(zones, runs, labels, transitions)
    parts[at] = published_subscores(seen)
    if not context.settings.score_above_baseline:
        return parts, avg_score(parts)
    if len(transitions) == 1:
        quality = quality or rate_peaks(context, zones, kept)
        parts[runs, labels, 0] = quality.lone_shape[at]
    elif not (main := _main(seen.area.sum(1))).all():
        of_main = score_subset(seen, np.flatnonzero(main))
        parts[runs, labels, 0] = np.minimum(of_main.mean_shape * of_main.rest_shape, 1)
    snr = (
        quality.snr
        if quality
        else forms_of(context.traces, context.signal, zones, transitions).peaks["snr"]
    )
    return parts, avg_score(parts) * snr**2 / (snr**2 + HALVING_SNR**2)


def _main(areas: Floats) -> Bools:
    """The transitions that make the quantity. A faint one's noise must not spoil the shape."""
    ordered = np.sort(areas)[::-1]
    count = max(np.searchsorted(ordered.cumsum(), _MAIN_SHARE * areas.sum()) + 1, _MIN_MAIN)
    return areas >= ordered[:count][-1]


def avg_score(parts: Floats) -> Floats:
    """PSS^9.5 SLS^4.5 M^2.5 MPRA^0.5 over the last axis, without the parts that are unknown."""
    return np.where(np.isnan(parts[..., 0]), np.nan, (np.fmin(parts, 1) ** _EXPONENTS).prod(-1))


def gated_scores(peaks: Records, settings: CurationSettings) -> Records:
    """Each peak's score, and whether it was seen and reaches the gate of every measure it has."""
    gates = settings.min_shape, settings.min_library, settings.min_mass, settings.min_profile
    passes = ~np.isnan(peaks["score"]) & ~np.isin(peaks["status"], UNSEEN)
    passes &= ~(peaks["signal_to_noise"] < settings.min_signal_to_noise)
    for name, gate in zip(SUBSCORES, gates, strict=True):
        passes &= ~(peaks[name] < gate)
    known = {name: peaks[name] for name in ("analyte", "label", "score")}
    return table_of(_GATED, len(peaks), passes=passes, **known)


def judge_suitability(
    peaks: Records, is_decoy: Bools, peptide: Ints, settings: CurationSettings
) -> tuple[Records, Cutoff]:
    """From the `gated_scores` of a study, each label's q-values and the suitable peaks.

    `is_decoy` and `peptide` have one value per analyte.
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

    if not (reachable := can_show_fdr(slice(None))):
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
