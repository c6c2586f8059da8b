"""Candidate peaks in each run, with the evidence that each is a peptide."""

from typing import NamedTuple

import numpy as np

from dia_plugins.curation import tuning
from dia_plugins.curation.chromatographic_score import candidate_flag, chromatographic_score
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled, cosine, inlined
from dia_plugins.peaks.baselines import Signal
from dia_plugins.peaks.elution import standardise
from dia_plugins.peaks.observations import MassLimits, ramp


class Candidates(NamedTuple):
    """Each field starts with the axes (run, candidate). Unused places have no evidence."""

    apex: Ints  # point number
    evidence: Floats
    is_input: Floats  # 1 if the input's pick is this peak, else 0
    spectrum: Floats  # (run, candidate, transition) square roots of the intensities


class CandidateQuery(NamedTuple):
    """Where to look and what to expect."""

    labels: Ints
    transitions: Ints
    support: Ints  # transitions that only add co-elution evidence
    root_library: Floats  # (transition,) square roots; zeros without a library
    input_indices: Ints  # (run, 2)
    consecutive: int
    mass: MassLimits


class _Run(NamedTuple):
    """The traces of one run."""

    raw: Floats  # (label, transition, point)
    height: Floats  # like those
    noise: Floats  # (label, transition)
    points: int
    fwhm_points: float


@compiled
def find_candidates(
    intensities: Floats, errors_ppm: Floats, points: Ints, signal: Signal, search: CandidateQuery
) -> Candidates:
    """The highest maxima of the chromatographic score, and the peak that the input had picked."""
    runs, places = len(points), tuning.CANDIDATE_MAXIMA + 1
    found = Candidates(
        np.full((runs, places), -1, np.int64),
        np.zeros((runs, places)),
        np.zeros((runs, places)),
        np.zeros((runs, places, len(search.transitions))),
    )
    traces = len(search.labels) * (len(search.transitions) + len(search.support))
    work, has_library = np.empty((traces + 2, max(points.max(), traces))), search.root_library.any()
    for run in range(runs):
        fwhm, apexes = signal.fwhm_points[run], found.apex[run]
        own = _Run(intensities[run], signal.height[run], signal.noise[run], points[run], fwhm)
        score, total = _score_points(own, search)
        picked = _apexes(score, total, search.input_indices[run], max(1, round(fwhm / 2)), apexes)
        for k, apex in enumerate(apexes):
            if apex < 0:
                break
            _fill_spectrum(own, apex, search, found.spectrum[run, k])
            evidence = _coelution(own, apex, search, work)
            if has_library:
                match = cosine(found.spectrum[run, k], search.root_library) ** tuning.LIBRARY_POWER
                evidence *= max(match, tuning.WORST_LIBRARY_FACTOR)
            if len(errors_ppm):
                offset_ppm = search.mass.offset_ppm[run]
                evidence *= _mass_factor(own.height, errors_ppm[run], apex, offset_ppm, search)
            found.evidence[run, k], found.is_input[run, k] = evidence, k == picked
    return found


@compiled
def _score_points(run: _Run, search: CandidateQuery) -> tuple[Floats, Floats]:
    """The chromatographic score and the summed trace, both on square roots and over all labels.

    Square roots keep one interfered transition from ruling either.
    """
    transitions, height, noise, count = search.transitions, run.height, run.noise, run.points
    score, total = np.zeros(count, np.float32), np.zeros(count, np.float32)
    roots, no_profile = np.empty((len(transitions), count), np.float32), np.zeros(len(transitions))
    for label in search.labels:
        unit = 0.0
        for j in transitions:
            unit += noise[label, j] / len(transitions)
        for i in range(len(transitions)):
            trace, out, scale = height[label, transitions[i]], roots[i], np.float32(1 / unit)
            for t in range(count):
                out[t] = np.sqrt(trace[t] * scale)
                total[t] += out[t]
        flag = candidate_flag(roots, search.consecutive)
        label_score, _ = chromatographic_score(roots, flag, search.root_library, no_profile)
        for t in range(count):
            score[t] += label_score[t]
    return score, total


@inlined
def _apexes(score: Floats, total: Floats, input_indices: Ints, reach: int, apexes: Ints) -> int:
    """Fill `apexes` with distinct apexes; return the place of the input's, or -1."""
    start, end, count, picked = input_indices[0], input_indices[1], 0, -1
    if start >= 0:
        apex = climb(total, start + _highest(total[start : end + 1]), reach)
        if total[apex] > 0:
            apexes[0], count = apex, 1
            # A pick on the flank of a peak, or beside it, is no vote for that peak.
            picked = 0 if start <= apex <= end else -1
    for _ in range(tuning.CANDIDATE_MAXIMA):
        top = _highest(score)
        if score[top] <= 0:
            break
        _clear_hill(score, top, reach)
        apex, new = climb(total, top, reach), True
        for k in range(count):
            new = new and apexes[k] != apex
        if new:
            apexes[count], count = apex, count + 1
    return picked


@inlined
def _highest(values: Floats) -> int:
    """As np.argmax, which is slowed by looking out for NaN."""
    best, highest = 0, values[0]
    for t in range(len(values)):
        if values[t] > highest:
            best, highest = t, values[t]
    return best


@inlined
def climb(trace: Floats, at: int, reach: int) -> int:
    """Go uphill until no point within `reach` is higher."""
    while True:
        best = at
        for t in range(max(at - reach, 0), min(at + reach + 1, len(trace))):
            if trace[t] > trace[best]:
                best = t
        if best == at:
            return at
        at = best


@inlined
def _clear_hill(score: Floats, top: int, reach: int) -> None:
    left, right = max(top - reach, 0), min(top + reach, len(score) - 1)
    while left > 0 and 0 < score[left - 1] <= score[left]:
        left -= 1
    while right < len(score) - 1 and 0 < score[right + 1] <= score[right]:
        right += 1
    for t in range(left, right + 1):
        score[t] = 0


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
def _coelution(run: _Run, apex: int, search: CandidateQuery, work: Floats) -> float:
    """Sum over traces of log signal-to-noise x squared correlation with the other traces.

    Divided by the root of the number of traces, so that noise gets about the same value however
    many there are.
    """
    reach = max(3, round(1.2 * run.fwhm_points))
    start, stop = max(apex - reach, 0), min(apex + reach + 1, run.points)
    shapes, weights, consensus = work[2:], work[0], work[1][: stop - start]
    traces, total_weight, consensus[:] = 0, 0.0, 0
    for label in search.labels:
        for transitions in (search.support, search.transitions):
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
    height: Floats, errors: Floats, apex: int, offset: float, search: CandidateQuery
) -> float:
    total = weights = 0.0
    for label in search.labels:
        for j in search.transitions:
            weight, error = np.sqrt(height[label, j, apex]), abs(errors[label, j, apex] - offset)
            total += weight * ramp(error, search.mass.tolerance_ppm, search.mass.cutoff_ppm)
            weights += weight
    return tuning.WORST_MASS_FACTOR + (1 - tuning.WORST_MASS_FACTOR) * total / max(weights, 1e-30)
