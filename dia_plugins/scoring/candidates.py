"""The candidate peaks that are scored: those at which the fragments co-elute, or a search's own."""

import numpy as np

from dia_plugins.calibration.alignment import Clock
from dia_plugins.data.arrays import Floats, Ints
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.peaks.baselines import Signal
from dia_plugins.peaks.candidates import CandidateQuery, find_apexes
from dia_plugins.peaks.elution import best_fragment
from dia_plugins.peaks.outlines import local_maxima, summed
from dia_plugins.peaks.tuning import TOP
from dia_plugins.scoring import tuning
from dia_plugins.scoring.features import SPECTRAL_FEATURES
from dia_plugins.scoring.peak_features import LabelTraces, ScoredTransitions
from dia_plugins.scoring.study_features import ScoredApexes

_NEEDS_NO_SIGNAL = np.isin(SPECTRAL_FEATURES, ["log_prior", "ion_count", "charge", "time_error"])


@compiled
def own_apexes(signal: Signal, source: LabelTraces, assay: ScoredTransitions) -> Ints:
    """(run, candidate) from the label's top fragments alone; -1 where there are no more."""
    query = CandidateQuery(
        labels=np.full(1, source.label),
        transitions=assay.fragments[:TOP],
        root_library=np.sqrt(assay.library[:TOP]),
        consecutive=tuning.CONSECUTIVE_POINTS,
        picked=np.full((len(source.points), 2), -1, np.int64),
    )
    return find_apexes(signal, source.points, query)


@compiled
def coelution_at(source: LabelTraces, top: Ints, apexes: Ints) -> Floats:
    """(run, candidate) DIA-NN's V, the best fragment's summed correlation with the others.

    It is 0 where it is too low for a peak.
    """
    evidence, longest = np.zeros(apexes.shape), 2 * source.half_windows.max() + 1
    window, work = np.empty((len(top), longest)), np.empty((2, max(longest, len(top))))
    for run, reach in enumerate(source.half_windows):
        for k, apex in enumerate(apexes[run]):
            if apex >= 0:
                start, stop = max(apex - reach, 0), min(apex + reach + 1, source.points[run])
                for i, j in enumerate(top):
                    for t in range(stop - start):
                        window[i, t] = source.intensities[run, source.label, j, start + t]
                coelution = best_fragment(window, 0, stop - start, work)[1]
                evidence[run, k] = coelution if coelution >= tuning.MIN_EVIDENCE else 0.0
    return evidence


@inlined
def keep_coeluting(apexes: Ints, evidence: Floats) -> None:
    """In place, those whose evidence is near the best of their run."""
    for run in range(len(apexes)):
        least = tuning.MIN_EVIDENCE
        for own in evidence[run]:
            least = max(least, own - tuning.EVIDENCE_RANGE)
        for k, own in enumerate(evidence[run]):
            apexes[run, k] = apexes[run, k] if own >= least else -1


@compiled
def apexes_reported(
    signal: Signal, source: LabelTraces, top: Ints, boundary_indices: Ints, known: Ints
) -> Ints:
    """(run, 1) the apex inside each (run, 2) pair of boundaries.

    It is -1 if nothing co-elutes there, or if they hold one of the `known` (run, candidate) apexes.
    """
    open_indices = boundary_indices.copy()
    for run, (start, end) in enumerate(boundary_indices):
        for apex in known[run]:
            if start <= apex <= end and apex >= 0:
                open_indices[run] = -1
    elution = summed(signal, source.points, top, np.full(1, source.label))
    apexes = local_maxima(elution, open_indices).reshape((len(known), 1))
    keep_coeluting(apexes, coelution_at(source, top, apexes))
    return apexes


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
