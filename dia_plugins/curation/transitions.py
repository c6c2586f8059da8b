"""Module 1: choose one set of transitions for all runs and labels.

With a transition of relative size s, a sum K whose variance is V has the squared relative error

    (V + D^2) / ((1 + s) K)^2        against V / K^2 without it,

where D is the part of the transition that does not follow K, by its area or by its shape.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.agreement import Agreement, allowance, compare
from dia_plugins.curation.context import Context, observations_of
from dia_plugins.curation.fitness import fitness_of
from dia_plugins.curation.genetic import evolve, exhaustive_is_cheaper, exhaustive_search
from dia_plugins.curation.peaks import PickedPeaks
from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, median_of_finite, order_of, select, where
from dia_plugins.data.tables import IS_SURE, Reason, Status
from dia_plugins.peaks.observations import Observations, PeakSet, peak_set
from dia_plugins.peaks.subscores import room_for, shape_cosines

# By Status
_HAS_PLACE = ~np.isin(list(Status), (Status.NO_SIGNAL, Status.OUTSIDE_TRACE))


@compiled
def harms_quantity(height: Floats, peaks: PeakSet, variance: Floats, kept: Bools) -> Bools:
    """(member,) whether each would make the sum of the `kept` members worse.

    `variance` is that of each (member, observation) area.
    """
    area, misfit = _areas_and_misfits(height, peaks, kept)
    members, count = area.shape
    total, of_total = np.full(count, 1e-30), np.zeros(count)
    for i in range(members):
        for r in range(count if kept[i] else 0):
            total[r] += area[i, r]
            of_total[r] += variance[i, r] + (tuning.USUAL_SCATTER * area[i, r]) ** 2
    harms, sizes = np.empty(members, np.bool_), np.empty(count)
    for i in range(members):
        for r in range(count):
            sizes[r] = area[i, r] / total[r]
        size, added = median_of_finite(sizes), 0.0
        for r in range(count):
            by_shape = max(misfit[i, r] - tuning.USUAL_MISFIT * area[i, r], 0.0) ** 2
            noise = variance[i, r] + (tuning.USUAL_SCATTER * area[i, r]) ** 2
            astray = max((area[i, r] - size * total[r]) ** 2, by_shape + noise)
            astray = max(astray - size**2 * of_total[r], 0.0)
            change = ((of_total[r] + astray) / (1 + size) ** 2 - of_total[r]) / total[r] ** 2
            added += min(max(change, -(tuning.MAX_ERROR**2)), tuning.MAX_ERROR**2)
        harms[i] = added / count > tuning.WORTHWHILE_ERROR**2
    return harms


@compiled
def _areas_and_misfits(height: Floats, peaks: PeakSet, kept: Bools) -> tuple[Floats, Floats]:
    """(member, observation) A misfit is the area that lies outside the shape of the kept sum."""
    boundary_indices, runs, labels, pool = peaks
    area, misfit = np.zeros((len(pool), len(runs))), np.zeros((len(pool), len(runs)))
    for r in range(len(runs)):
        start, stop = (
            boundary_indices[runs[r], labels[r], 0],
            boundary_indices[runs[r], labels[r], 1] + 1,
        )
        traces, shape, total = height[runs[r], labels[r]], np.zeros(stop - start), 1e-30
        for i, j in enumerate(pool):
            area[i, r] = traces[j][start:stop].sum()
            for t in range(len(shape) if kept[i] else 0):
                shape[t], total = shape[t] + traces[j, start + t], total + traces[j, start + t]
        for i, j in enumerate(pool):
            for t in range(len(shape)):
                misfit[i, r] += abs(traces[j, start + t] - area[i, r] / total * shape[t]) / 2
    return area, misfit


class Evidence(NamedTuple):
    """What the peaks say about each member of the pool."""

    seen: Observations  # those with signal
    peaks: PeakSet  # of those
    variance: Floats  # (transition, observation) of their areas
    agreement: Agreement
    snr: Floats  # (transition,) mean over those observations
    allowance: Floats  # (transition,)


@compiled
def gather_evidence(context: Context, peaks: PickedPeaks) -> Evidence | None:
    """None if no run has a peak: transitions chosen on noise would only flatter its scores."""
    is_placed = context.observed.copy()
    for run, label in np.ndindex(is_placed.shape):
        is_placed[run, label] &= _HAS_PLACE[peaks.status[run]]
    observed = peak_set(peaks.boundary_indices, is_placed, context.members)
    agreement = compare(context.traces.intensities, context.timing.signal, observed)
    if context.settings.agreement_weight > 0:
        useful = _clear_enough(agreement.snr, peaks.status[observed.runs])
    else:
        useful = np.arange(len(observed.runs))
    if not len(useful):
        return None
    runs, labels = observed.runs[useful], observed.labels[useful]
    used = PeakSet(peaks.boundary_indices, runs, labels, context.members)
    share, snr = _usual_share_and_snr(agreement.area, agreement.snr, useful)
    variance = np.empty((len(share), len(useful)))
    for j, r in np.ndindex(variance.shape):
        variance[j, r] = agreement.variance[j, useful[r]]
    seen = observations_of(context, used)
    return Evidence(seen, used, variance, agreement, snr, allowance(share, snr))


@compiled
def _clear_enough(snr: Floats, status: Ints) -> Ints:
    """Two clear transitions make a peak. In a faint analyte, take the best there is."""
    second_snr, least_snr = np.zeros(len(status)), 0.0
    for r in range(len(status)):
        first = second = 0.0
        for j in range(len(snr) if IS_SURE[status[r]] else 0):
            first, second = max(first, snr[j, r]), max(second, min(first, snr[j, r]))
        second_snr[r] = second if len(snr) > 1 else first
        least_snr = max(least_snr, min(tuning.CLEAR_SNR, second_snr[r] / 2))
    useful, count = np.empty(len(status), np.int64), 0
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


@compiled
def choose_transitions(context: Context, evidence: Evidence) -> Bools:
    """The fittest subset, as a mask over all of the analyte's transitions."""
    seen, agreement, settings = evidence.seen, evidence.agreement, context.settings
    disagreement, (size, observations) = agreement.ratio + agreement.shape, seen.area.shape
    fitness = fitness_of(seen, disagreement, evidence.allowance, context.mass.cutoff_ppm, settings)
    is_cheaper = exhaustive_is_cheaper(size, observations) and not settings.forces_genetic
    if is_cheaper or (settings.forces_exhaustive and size <= tuning.MAX_EXHAUSTIVE):
        chosen = exhaustive_search(fitness)
    else:
        demerit = _mean_shapes(seen, np.arange(size))
        for j in range(size):
            demerit[j] = settings.agreement_weight * disagreement[j].sum() / size - demerit[j]
        chosen = evolve(fitness, order_of(demerit), settings.seed)
    is_harmless = np.zeros(size, np.bool_)
    if settings.drop_only_if_better and chosen.sum() < size:
        height = context.timing.signal.height
        is_harmless = ~harms_quantity(height, evidence.peaks, evidence.variance, chosen)
    kept = context.pool.members.copy()
    for i, j in enumerate(context.members):
        kept[j] = chosen[i] or (is_harmless[i] and not fitness.terms.barred[i])
    return kept


@compiled
def _mean_shapes(seen: Observations, subset: Ints) -> Floats:
    """(member,) the mean cosine of each with the mean scaled trace of the subset."""
    room, shapes = room_for(seen), np.empty(len(seen.area))
    shape_cosines(seen, subset, np.arange(len(shapes)), room)
    for j, cosines in enumerate(room.cosines):
        shapes[j] = cosines.sum() / len(cosines)
    return shapes


@compiled
def explain(context: Context, evidence: Evidence, kept: Bools, rows: Records) -> None:
    """Give the members' rows of TRANSITION a reason, and their measures against the kept set."""
    chosen, tolerance_ppm = where(kept[context.members]), context.mass.tolerance_ppm
    shapes = _mean_shapes(evidence.seen, chosen)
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
        elif evidence.snr[j] < tuning.CLEAR_SNR:
            row.reason = Reason.WEAK_SIGNAL
        elif is_unlike and row.disagreement < 0.5:
            row.reason = Reason.LIBRARY_MISMATCH
        else:
            row.reason = Reason.PEAK_SHAPE if shape_gap > ratio_gap else Reason.AREA_RATIO
