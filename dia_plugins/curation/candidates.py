"""The evidence that each of a run's candidate peaks is a peptide."""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.context import Context
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, cosine, inlined, where
from dia_plugins.peaks.candidates import CandidateQuery, find_apexes
from dia_plugins.peaks.elution import standardise
from dia_plugins.peaks.observations import MassLimits, ramp


class Candidates(NamedTuple):
    """Each field starts with the axes (run, candidate). Unused places have no evidence."""

    apex: Ints  # point number
    evidence: Floats
    is_input: Floats  # 1 if the input's pick is this peak, else 0
    spectrum: Floats  # (run, candidate, transition) square roots of the intensities


class _Run(NamedTuple):
    """The traces of one run."""

    raw: Floats  # (label, transition, point)
    height: Floats  # like those
    noise: Floats  # (label, transition)
    points: int
    fwhm_points: float


@compiled
def find_candidates(context: Context, kept: Ints) -> Candidates:
    """The highest maxima of the chromatographic score, and the peak that the input had picked."""
    (intensities, errors_ppm, signal), traces = context.timing.in_step, context.traces
    search = CandidateQuery(
        labels=context.guides,
        transitions=kept,
        root_library=np.sqrt(context.library[kept]),
        consecutive=context.settings.consecutive_points,
        picked=_leading_indices(traces.input_indices, traces.is_heavy),
    )
    apexes, support = find_apexes(signal, traces.points, search), where(context.pool.support)
    (runs, places), has_library = apexes.shape, search.root_library.any()
    spectra = np.zeros((runs, places, len(kept)))
    found = Candidates(apexes, np.zeros(apexes.shape), np.zeros(apexes.shape), spectra)
    count = len(search.labels) * (len(kept) + len(support))
    work = np.empty((count + 2, max(intensities.shape[3], count)))
    for run, points in enumerate(traces.points):
        fwhm = signal.fwhm_points[run]
        own = _Run(intensities[run], signal.height[run], signal.noise[run], points, fwhm)
        # A pick on the flank of a peak, or beside it, is no vote for that peak.
        start, end = search.picked[run]
        found.is_input[run, 0] = 0 <= start <= apexes[run, 0] <= end
        for k, apex in enumerate(apexes[run]):
            if apex < 0:
                break
            _fill_spectrum(own, apex, search, spectra[run, k])
            evidence = _coelution(own, apex, search, support, work)
            if has_library:
                match = cosine(spectra[run, k], search.root_library) ** tuning.LIBRARY_POWER
                evidence *= max(match, tuning.WORST_LIBRARY_FACTOR)
            if len(errors_ppm):
                evidence *= _mass_factor(own.height, errors_ppm, (run, apex), context.mass, search)
            found.evidence[run, k] = evidence
    return found


@compiled
def _leading_indices(boundary_indices: Ints, is_heavy: Bools) -> Ints:
    """(run, 2) Where labels were picked differently, a standard's pick is the one that counts."""
    leading = np.full((len(boundary_indices), 2), -1, np.int64)
    for run in range(len(boundary_indices)):
        for label, (start, end) in enumerate(boundary_indices[run]):
            if start >= 0 and (is_heavy[label] or leading[run, 0] < 0):
                leading[run, 0], leading[run, 1] = start, end
                if is_heavy[label]:
                    break
    return leading


@inlined
def _fill_spectrum(run: _Run, apex: int, search: CandidateQuery, spectrum: Floats) -> None:
    height, count, reach = run.height, run.points, max(1, int(run.fwhm_points / 3))
    for i in range(len(spectrum)):
        total = 0.0
        for label in search.labels:
            for t in range(max(apex - reach, 0), min(apex + reach + 1, count)):
                total += height[label, search.transitions[i], t]
        spectrum[i] = np.sqrt(total)


@inlined
def _coelution(run: _Run, apex: int, search: CandidateQuery, support: Ints, work: Floats) -> float:
    """Sum over traces of log signal-to-noise x squared correlation with the other traces.

    Divided by the root of the number of traces, so that noise gets about the same value however
    many there are.
    """
    reach = max(3, round(1.2 * run.fwhm_points))
    start, stop = max(apex - reach, 0), min(apex + reach + 1, run.points)
    shapes, weights, consensus = work[2:], work[0], work[1][: stop - start]
    traces, total_weight, consensus[:] = 0, 0.0, 0
    for label in search.labels:
        for transitions in (support, search.transitions):
            for j in transitions:
                snr = run.height[label, j, apex] / run.noise[label, j]
                weight = np.log(1 + snr / (1 + snr / tuning.SURE_SNR)) + 0.05 * np.log(1 + snr)
                if weight > 0:
                    standardise(run.raw[label, j][start:stop], shapes[traces])
                    for t in range(len(consensus)):
                        consensus[t] += weight * shapes[traces, t]
                weights[traces], total_weight, traces = weight, total_weight + weight, traces + 1
    if traces == 1:
        return _alone(total_weight)
    evidence = 0.0
    for n in range(traces):
        if 0 < weights[n] < total_weight * (1 - 1e-9):
            product = squares = 0.0
            for t in range(len(consensus)):
                others = consensus[t] - weights[n] * shapes[n, t]
                product, squares = product + others * shapes[n, t], squares + others * others
            evidence += weights[n] * product**2 / squares if product > 0 else 0.0
    evidence /= np.sqrt(traces)
    if len(search.transitions) == 1:  # a blank has only its standard, and a low level no qualifier
        per_label = traces // len(search.labels)
        for n in range(per_label - 1, traces, per_label):
            evidence = max(evidence, _alone(weights[n]) * (1 if n == traces - 1 else 0.5))
    return evidence


@inlined
def _alone(weight: float) -> float:
    """The evidence of a trace that has nothing to co-elute with.

    It has none up to the noise's height, and no more once it is strong: the taller of two isomers
    is no more likely to be the analyte.
    """
    return tuning.ALONE_EVIDENCE * min(
        max(np.exp(weight) - 1 - tuning.NOISE_SNR, 0.0) / (tuning.ALONE_SNR - tuning.NOISE_SNR), 1.0
    )


@inlined
def _mass_factor(
    height: Floats, errors: Floats, at: tuple[int, int], mass: MassLimits, search: CandidateQuery
) -> float:
    (run, apex), total, weights = at, 0.0, 0.0
    for label in search.labels:
        for j in search.transitions:
            weight = np.sqrt(height[label, j, apex])
            error = abs(errors[run, label, j, apex] - mass.offset_ppm[run])
            total += weight * ramp(error, mass.tolerance_ppm, mass.cutoff_ppm)
            weights += weight
    return tuning.WORST_MASS_FACTOR + (1 - tuning.WORST_MASS_FACTOR) * total / max(weights, 1e-30)
