"""Module 1: choose one set of transitions for all runs and labels."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints, Records
from dia_plugins.chromatograms.observations import Observations, PeakSet, peak_set
from dia_plugins.chromatograms.subscores import room_for, shape_cosines
from dia_plugins.compiled import compiled, select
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
from dia_plugins.tables import UNSURE, Reason, Status

_CLEAR_SNR = 5.0
# By Status
_HAS_PLACE = ~np.isin(list(Status), (Status.NO_SIGNAL, Status.OUTSIDE_TRACE))
_IS_SURE = ~np.isin(list(Status), UNSURE)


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
    observed = peak_set(
        peaks.zones, context.observed & _HAS_PLACE[peaks.status, None], context.members
    )
    agreement = compare(context.traces.intensities, context.signal, observed)
    if context.settings.agreement_weight > 0:
        useful = _clear_enough(agreement.snr, _IS_SURE[peaks.status[observed.runs]])
    else:
        useful = np.arange(len(observed.runs))
    if not len(useful):
        return None
    used = PeakSet(peaks.zones, observed.runs[useful], observed.labels[useful], context.members)
    share, snr = _usual_share_and_snr(agreement.area, agreement.snr, useful)
    variance = agreement.variance.take(useful, 1)
    return Evidence(context.observe(used), used, variance, agreement, snr, allowance(share, snr))


@compiled
def _clear_enough(snr: Floats, is_sure: Bools) -> Ints:
    """Two clear transitions make a peak. In a faint analyte, take the best there is."""
    second_snr, least_snr = np.zeros(len(is_sure)), 0.0
    for r in range(len(is_sure)):
        first = second = 0.0
        for j in range(len(snr) if is_sure[r] else 0):
            first, second = max(first, snr[j, r]), max(second, min(first, snr[j, r]))
        second_snr[r] = second if len(snr) > 1 else first
        least_snr = max(least_snr, min(_CLEAR_SNR, second_snr[r] / 2))
    useful, count = np.empty(len(is_sure), np.int64), 0
    for r, own in enumerate(second_snr):
        useful[count] = r
        count += bool(own > 0 and own >= least_snr)
    return useful[:count]


@compiled
def _usual_share_and_snr(area: Floats, snr: Floats, useful: Ints) -> tuple[Floats, Floats]:
    """(member,) the median share of the area, and the mean SNR, in these observations."""
    share, mean_snr = np.empty(len(area)), np.zeros(len(area))
    total, shares = np.full(len(useful), 1e-30), np.empty(len(useful))
    for j in range(len(area)):
        for n, r in enumerate(useful):
            total[n], mean_snr[j] = total[n] + area[j, r], mean_snr[j] + snr[j, r] / len(useful)
    for j in range(len(area)):
        for n, r in enumerate(useful):
            shares[n] = area[j, r] / total[n]
        share[j] = select(shares, len(useful) // 2)
    return share, mean_snr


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
        merit = _mean_shapes(evidence.seen, np.arange(fitness.size))
        merit -= settings.agreement_weight * disagreement.mean(1)
        chosen = genetic_search(fitness, np.argsort(-merit, kind="stable").tolist(), settings.seed)
    if settings.drop_only_if_better and np.count_nonzero(chosen) < len(chosen):
        harms = harms_quantity(context.signal.height, evidence.peaks, evidence.variance, chosen)
        chosen |= ~harms & ~fitness.barred
    kept = context.pool.members.copy()
    kept[context.members] = chosen
    return kept


@compiled
def _mean_shapes(seen: Observations, subset: Ints) -> Floats:
    """(member,) the mean cosine of each with the mean scaled trace of the subset."""
    room, shapes = room_for(seen), np.empty(len(seen.area))
    shape_cosines(seen, subset, np.arange(len(shapes)), room)
    for j, cosines in enumerate(room.cosines):
        shapes[j] = cosines.sum() / len(cosines)
    return shapes


def explain(context: Context, evidence: Evidence, kept: Bools, rows: Records) -> None:
    """Give the members' rows of TRANSITION a reason, and their measures against the kept set."""
    chosen = kept[context.members].nonzero()[0]
    shapes = _mean_shapes(evidence.seen, chosen)
    _explain(evidence, chosen, shapes, context.mass.tolerance_ppm, rows)


@compiled
def _explain(
    evidence: Evidence, chosen: Ints, shapes: Floats, tolerance_ppm: float, rows: Records
) -> None:
    seen, agreement, kept_area, kept_library = evidence.seen, evidence.agreement, 0.0, 0.0
    for k in chosen:
        kept_area, kept_library = kept_area + seen.area[k].sum(), kept_library + seen.library[k]
    for j, transition in enumerate(evidence.peaks.transitions):
        row, ratio_gap, shape_gap, others = rows[transition], 0.0, 0.0, 0
        for k in chosen:
            ratio_gap += agreement.ratio[j, k]
            shape_gap += agreement.shape[j, k]
            others += k != j
        row["shape"], row.disagreement = shapes[j], (ratio_gap + shape_gap) / max(others, 1)
        row.mass_error_ppm = select(seen.error_ppm[j].copy(), len(seen.label) // 2)
        area, expected = seen.area[j].sum(), seen.library[j] * kept_area / kept_library
        is_unlike = kept_library > 0 and (area > 2 * expected or area < expected / 2)
        if others < len(chosen):
            row.reason = Reason.KEPT
        elif row.mass_error_ppm > tolerance_ppm:
            row.reason = Reason.MASS_ERROR
        elif evidence.snr[j] < _CLEAR_SNR:
            row.reason = Reason.WEAK_SIGNAL
        elif is_unlike and row.disagreement < 0.5:
            row.reason = Reason.LIBRARY_MISMATCH
        else:
            row.reason = Reason.PEAK_SHAPE if shape_gap > ratio_gap else Reason.AREA_RATIO
