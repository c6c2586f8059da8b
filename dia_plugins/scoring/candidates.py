"""DIA-NN's candidate peaks: apexes of the best fragment at which the others co-elute."""

import numpy as np

from dia_plugins.calibration.alignment import Clock
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.peaks.elution import best_fragment, smooth
from dia_plugins.scoring import tuning
from dia_plugins.scoring.features import SPECTRAL_FEATURES
from dia_plugins.scoring.study_features import ScoredApexes

_NEEDS_NO_SIGNAL = np.isin(SPECTRAL_FEATURES, ["log_prior", "ion_count", "charge", "time_error"])


@compiled
def coelution_evidence(
    intensities: Floats, points: Ints, half_windows: Ints, label: int, top: Ints
) -> Floats:
    """(run, point) V, the best fragment's summed correlation with the others; 0 off a apex."""
    evidence = np.zeros((len(points), intensities.shape[3]))
    for run in range(len(points)):
        traces = np.empty((len(top), points[run]))
        for i, j in enumerate(top):
            for t in range(points[run]):
                traces[i, t] = intensities[run, label, j, t]
        _fill_evidence(traces, half_windows[run], evidence[run])
    return evidence


@compiled
def best_candidates(evidence: Floats, half_windows: Ints) -> Ints:
    """(run, candidate) the apex points with the most evidence; -1 where there are no more."""
    apexes = np.full((len(evidence), tuning.MAX_CANDIDATES), -1, np.int64)
    for run in range(len(evidence)):
        left, near = evidence[run].copy(), max(1, half_windows[run] // 3)
        floor = max(left.max() - tuning.EVIDENCE_RANGE, tuning.MIN_EVIDENCE)
        for number in range(tuning.MAX_CANDIDATES):
            at = int(np.argmax(left))
            if left[at] >= floor:
                apexes[run, number] = at
                left[max(at - near, 0) : at + near + 1] = 0
    return apexes


@compiled
def best_within(evidence: Floats, boundary_indices: Ints, known: Ints) -> Ints:
    """(run, 1) the apex with the most evidence inside each (run, 2) pair of boundaries.

    It is -1 if there is none, or if they hold one of the `known` (run, candidate) apexes.
    """
    best = np.full((len(boundary_indices), 1), -1, np.int64)
    for run in range(len(boundary_indices)):
        start, end = boundary_indices[run, 0], boundary_indices[run, 1]
        is_open = start >= 0
        for apex in known[run]:
            is_open &= not start <= apex <= end
        if is_open and evidence[run, start : end + 1].max() > 0:
            best[run, 0] = start + evidence[run, start : end + 1].argmax()
    return best


@compiled
def _fill_evidence(traces: Floats, reach: int, evidence: Floats) -> None:
    fragments, count = traces.shape
    is_maximum, any_maximum = _local_maxima(traces, reach), np.zeros(count, np.bool_)
    for j in range(fragments):
        for t in range(count):
            any_maximum[t] |= is_maximum[j, t]
    work = np.empty((2, max(2 * reach + 1, fragments)))
    for t in range(count):
        if any_maximum[t]:
            best, summed = best_fragment(traces, max(t - reach, 0), min(t + reach + 1, count), work)
            # Where the apex falls between two points, each may favour the other's fragment.
            for at in range(max(t - 1, 0), min(t + 2, count)):
                if summed >= tuning.MIN_EVIDENCE and is_maximum[best, at]:
                    evidence[at] = max(evidence[at], summed)


@compiled
def _local_maxima(traces: Floats, reach: int) -> Bools:
    """Smoothed, the highest within W/3, and at least 0.9 of the highest within W - 1."""
    (fragments, count), near = traces.shape, max(1, reach // 3)
    is_maximum, padded = np.empty(traces.shape, np.bool_), np.zeros(count + 2 * reach)
    profile, rival = padded[reach : reach + count], np.empty(count)
    for j in range(fragments):
        smooth(traces[j], profile)
        rival[:] = 0
        for step in range(1, reach):
            _raise_to(
                rival, padded[reach - step :], padded[reach + step :], 1 if step <= near else 0.9
            )
        for t in range(count):
            is_maximum[j, t] = (profile[t] >= rival[t]) & (profile[t] > 0)
    return is_maximum


@inlined
def _raise_to(rival: Floats, before: Floats, after: Floats, share: float) -> None:
    for t in range(len(rival)):
        rival[t] = max(rival[t], share * max(before[t], after[t]))


@compiled
def apex_points(clock: Clock, spectral_features: Floats) -> Ints:
    """(run, apex) from those of one label; -1 where there are no more"""
    points = np.full(spectral_features.shape[:2], -1, np.int64)
    for run in range(len(points)):
        for k in range(spectral_features.shape[1]):
            point = np.rint(
                (spectral_features[run, k, 0] - clock.first_min[run]) / clock.step_min[run]
            )
            if not np.isnan(point):
                points[run, k] = min(max(point, 0), clock.points[run] - 1)
    return points


@compiled
def add_spectral_features(spectral_features: Floats, points: Ints, found: ScoredApexes) -> None:
    """At the end of each row. A place that is near no apex counts as having no signal."""
    runs, apexes, features = found.run, found.apex, found.features
    first = features.shape[1] - len(_NEEDS_NO_SIGNAL)
    for n, run in enumerate(runs):
        nearest, least = 0, np.inf
        for k, point in enumerate(points[run]):
            if point >= 0 and abs(point - apexes[n]) < least:
                nearest, least = k, abs(point - apexes[n])
        for j, needs_no_signal in enumerate(_NEEDS_NO_SIGNAL):
            counts = needs_no_signal or least <= tuning.SAME_APEX_POINTS
            features[n, first + j] = spectral_features[run, nearest, 1 + j] * counts
