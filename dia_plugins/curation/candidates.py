"""Candidate peaks in each run, with the evidence that each is a peptide."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chromatograms.elution import standardise
from dia_plugins.chromatograms.signal import Signal
from dia_plugins.chromatograms.subscores import ramp
from dia_plugins.compiled import compiled, cosine
from dia_plugins.curation.chromatographic_score import candidate_flag, chromatographic_score

_MAXIMA = 6  # of the chromatographic score; the input's own pick is one more candidate
_SURE_SNR = 30.0  # a taller peak is hardly more likely to be the right one
_LIBRARY_POWER = 4
_WORST_MASS_FACTOR = 0.3


class Candidates(NamedTuple):
    """Each field starts with the axes (run, candidate). Unused places have no evidence."""

    apex: Ints  # point number
    evidence: Floats
    is_input: Floats  # 1 if the input's pick is this peak, else 0
    spectrum: Floats  # (run, candidate, transition) square roots of the intensities


class Search(NamedTuple):
    """Where to look and what to expect."""

    labels: Ints
    transitions: Ints
    support: Ints  # transitions that only add co-elution evidence
    root_library: Floats  # (transition,) square roots; zeros without a library
    input_zone: Ints  # (run, 2)
    consecutive: int
    mass_offset_ppm: Floats  # (run,)
    mass_tolerance_ppm: float
    mass_cutoff_ppm: float


@compiled
def find_candidates(
    intensities: Floats, errors_ppm: Floats, points: Ints, signal: Signal, search: Search
) -> Candidates:
    """The highest maxima of the chromatographic score, and the peak that the input had picked."""
    runs, places = len(points), _MAXIMA + 1
    found = Candidates(
        np.full((runs, places), -1, np.int64),
        np.zeros((runs, places)),
        np.zeros((runs, places)),
        np.zeros((runs, places, len(search.transitions))),
    )
    for run in range(runs):
        height, noise, fwhm = signal.height[run], signal.noise[run], signal.fwhm_points[run]
        score, total = _score_points(height, noise, points[run], search)
        start, end = search.input_zone[run, 0], search.input_zone[run, 1]
        picked = _apexes(score, total, start, end, max(1, round(fwhm / 2)), found.apex[run])
        for k in range(places):
            apex = found.apex[run, k]
            if apex < 0:
                continue
            _fill_spectrum(height, apex, fwhm, points[run], search, found.spectrum[run, k])
            evidence = _coelution(intensities[run], height, noise, apex, fwhm, points[run], search)
            match = cosine(found.spectrum[run, k], search.root_library)
            if search.root_library.max() > 0:
                evidence *= match**_LIBRARY_POWER
            if len(errors_ppm):
                offset = search.mass_offset_ppm[run]
                evidence *= _mass_factor(height, errors_ppm[run], apex, offset, search)
            found.evidence[run, k], found.is_input[run, k] = evidence, k == picked
    return found


@compiled
def _score_points(
    height: Floats, noise: Floats, count: int, search: Search
) -> tuple[Floats, Floats]:
    """The chromatographic score and the summed trace, both on square roots and over all labels.

    Square roots keep one interfered transition from ruling either.
    """
    transitions = search.transitions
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


@compiled
def _apexes(score: Floats, total: Floats, start: int, end: int, reach: int, apexes: Ints) -> int:
    """Fill `apexes` with distinct summits; return the place of the input's, or -1."""
    count, picked = 0, -1
    if start >= 0:
        apex = climb(total, start + int(np.argmax(total[start : end + 1])), reach)
        if total[apex] > 0:
            apexes[0], count = apex, 1
            # A pick on the flank of a peak, or beside it, is no vote for that peak.
            picked = 0 if start <= apex <= end else -1
    for _ in range(_MAXIMA):
        top = int(np.argmax(score))
        if score[top] <= 0:
            break
        _clear_hill(score, top, reach)
        apex, new = climb(total, top, reach), True
        for k in range(count):
            new = new and apexes[k] != apex
        if new:
            apexes[count], count = apex, count + 1
    return picked


@compiled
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


@compiled
def climb_runs(totals: Floats, apexes: Ints, fwhm_points: Floats) -> Ints:
    """Move each run's apex to the nearby summit of its summed trace; -1 stays."""
    summits = apexes.copy()
    for run in range(len(apexes)):
        if apexes[run] >= 0:
            summits[run] = climb(totals[run], apexes[run], max(1, int(fwhm_points[run] / 4)))
    return summits


@compiled
def _clear_hill(score: Floats, top: int, reach: int) -> None:
    left, right = max(top - reach, 0), min(top + reach, len(score) - 1)
    while left > 0 and 0 < score[left - 1] <= score[left]:
        left -= 1
    while right < len(score) - 1 and 0 < score[right + 1] <= score[right]:
        right += 1
    for t in range(left, right + 1):
        score[t] = 0


@compiled
def _fill_spectrum(
    height: Floats, apex: int, fwhm: float, count: int, search: Search, spectrum: Floats
) -> None:
    reach = max(1, int(fwhm / 3))
    for i in range(len(spectrum)):
        total = 0.0
        for label in search.labels:
            for t in range(max(apex - reach, 0), min(apex + reach + 1, count)):
                total += height[label, search.transitions[i], t]
        spectrum[i] = np.sqrt(total)


@compiled
def _coelution(
    raw: Floats, height: Floats, noise: Floats, apex: int, fwhm: float, count: int, search: Search
) -> float:
    """Sum over traces of log signal-to-noise x squared correlation with the other traces.

    Divided by the root of the number of traces, so that noise gets about the same value however
    many there are.
    """
    reach = max(3, round(1.2 * fwhm))
    start, stop = max(apex - reach, 0), min(apex + reach + 1, count)
    each = len(search.transitions) + len(search.support)
    traces = len(search.labels) * each
    shapes, weights = np.empty((traces, stop - start)), np.empty(traces)
    consensus = np.zeros(stop - start)
    for n in range(traces):
        label, i = search.labels[n // each], n % each - len(search.support)
        j = search.transitions[i] if i >= 0 else search.support[i]
        snr = height[label, j, apex] / noise[label, j]
        weights[n] = np.log1p(snr / (1 + snr / _SURE_SNR)) + 0.05 * np.log1p(snr)
        standardise(raw[label, j, start:stop], shapes[n])
        for t in range(stop - start):
            consensus[t] += weights[n] * shapes[n, t]
    if traces == 1:
        return weights[0]
    evidence, others, total_weight = 0.0, np.empty(stop - start), weights.sum()
    for n in range(traces):
        for t in range(stop - start):
            others[t] = consensus[t] - weights[n] * shapes[n, t]
        if weights[n] < total_weight * (1 - 1e-9):
            evidence += weights[n] * max(cosine(shapes[n], others), 0.0) ** 2
    return evidence / np.sqrt(traces)


@compiled
def _mass_factor(height: Floats, errors: Floats, apex: int, offset: float, search: Search) -> float:
    total = weights = 0.0
    for label in search.labels:
        for j in search.transitions:
            weight, error = np.sqrt(height[label, j, apex]), abs(errors[label, j, apex] - offset)
            total += weight * ramp(error, search.mass_tolerance_ppm, search.mass_cutoff_ppm)
            weights += weight
    return _WORST_MASS_FACTOR + (1 - _WORST_MASS_FACTOR) * total / max(weights, 1e-30)
