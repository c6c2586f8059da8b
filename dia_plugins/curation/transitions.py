"""Module 1: choose one set of transitions for all runs and labels."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.subscores import Observations, PeakSet, shape_cosines
from dia_plugins.curation.agreement import Agreement, allowance, compare
from dia_plugins.curation.context import Context
from dia_plugins.curation.fitness import Fitness
from dia_plugins.curation.gain import harms_quantity
from dia_plugins.curation.peaks import Peaks
from dia_plugins.curation.search import (
    MAX_EXHAUSTIVE,
    exhaustive_is_cheaper,
    exhaustive_search,
    genetic_search,
)
from dia_plugins.tables import Reason, Status
from dia_plugins.traces import pairs

_CLEAR_SNR = 5.0


class Evidence(NamedTuple):
    """What the peaks say about each member of the pool."""

    seen: Observations  # those with signal
    peaks: PeakSet  # of those
    variance: Floats  # (transition, observation) of their areas
    agreement: Agreement
    snr: Floats  # (transition,) mean over those observations
    allowance: Floats  # (transition,)


def gather_evidence(context: Context, peaks: Peaks) -> Evidence | None:
    """None if no run has a peak: transitions chosen on noise would only flatter its scores."""
    members = np.flatnonzero(context.pool.members)
    lost = (peaks.status == Status.NO_SIGNAL) | (peaks.status == Status.OUTSIDE_TRACE)
    runs, labels = pairs(context.observed & (peaks.zones[..., 0] >= 0) & ~lost[:, None])
    observed = PeakSet(peaks.zones, runs, labels, members)
    agreement = compare(context.traces.intensities, context.signal, observed)
    useful = np.ones(len(runs), bool)
    if context.settings.agreement_weight > 0:
        # Two clear transitions make a peak. In a faint analyte, take the best there is.
        is_sure = (peaks.status != Status.EXPECTED_TIME) & (peaks.status != Status.IN_DOUBT)
        second = np.sort(agreement.snr, 0)[-min(2, len(members))]
        useful = is_sure[runs] & (second > 0)
        useful &= second >= min(_CLEAR_SNR, second[useful].max(initial=0) / 2)
    if not useful.any():
        return None
    seen = context.observe(peaks.zones, runs[useful], labels[useful], members)
    area, snr = agreement.area[:, useful], agreement.snr[:, useful].mean(1)
    share = np.sort(area / np.maximum(area.sum(0), 1e-30), 1)[:, useful.sum() // 2]
    used, variance = (
        PeakSet(peaks.zones, runs[useful], labels[useful], members),
        agreement.variance[:, useful],
    )
    return Evidence(seen, used, variance, agreement, snr, allowance(share, snr))


def choose_transitions(context: Context, evidence: Evidence) -> Bools:
    """The fittest subset, as a mask over all of the analyte's transitions."""
    settings, disagreement = context.settings, evidence.agreement.ratio + evidence.agreement.shape
    fitness = Fitness(
        evidence.seen, disagreement, evidence.allowance, context.mass.cutoff_ppm, settings
    )
    cheaper = settings.search == "auto" and exhaustive_is_cheaper(
        fitness.size, fitness.observations
    )
    if cheaper or (settings.search == "exhaustive" and fitness.size <= MAX_EXHAUSTIVE):
        chosen = exhaustive_search(fitness, fitness.size)
    else:
        everything = np.arange(fitness.size)
        merit = shape_cosines(evidence.seen, everything, everything).mean(1)
        merit -= settings.agreement_weight * disagreement.mean(1)
        chosen = genetic_search(fitness, np.argsort(-merit, kind="stable").tolist(), settings.seed)
    if settings.drop_only_if_better and not chosen.all():
        harms = harms_quantity(context.signal.height, evidence.peaks, evidence.variance, chosen)
        chosen |= ~harms & ~fitness.barred
    kept = context.pool.members.copy()
    kept[context.pool.members] = chosen
    return kept


def explain(
    context: Context, evidence: Evidence, kept: Bools
) -> tuple[Ints, Floats, Floats, Floats]:
    """Per member: a reason, and its shape, disagreement and mass error against the kept set."""
    seen, chosen = evidence.seen, kept[context.pool.members]
    others = np.maximum(chosen.sum() - chosen, 1)
    shape = shape_cosines(seen, np.flatnonzero(chosen), np.arange(len(chosen))).mean(1)
    ratio_gap = evidence.agreement.ratio @ chosen / others
    shape_gap = evidence.agreement.shape @ chosen / others
    error_ppm = np.sort(seen.error_ppm, 1)[:, len(seen.label) // 2]

    # Later lines overrule earlier ones.
    reasons = np.where(shape_gap > ratio_gap, Reason.PEAK_SHAPE, Reason.AREA_RATIO)
    if not chosen.all() and seen.library[chosen].any():
        area = seen.area.sum(1)
        expected = seen.library * area[chosen].sum() / seen.library[chosen].sum()
        unlike = (area > 2 * expected) | (area < expected / 2)
        reasons[unlike & (ratio_gap + shape_gap < 0.5)] = Reason.LIBRARY_MISMATCH
    reasons[evidence.snr < _CLEAR_SNR] = Reason.WEAK_SIGNAL
    reasons[error_ppm > context.mass.tolerance_ppm] = Reason.MASS_ERROR
    reasons[chosen] = Reason.KEPT
    return reasons, shape, ratio_gap + shape_gap, error_ppm
