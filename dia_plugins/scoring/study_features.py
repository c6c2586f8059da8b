"""Scores of a candidate peak from its agreement with other runs and other labels."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chromatograms.elution import correlations, window
from dia_plugins.compiled import compiled, cosine


@compiled
def spectra_at(height: Floats, top: Ints, places: Ints) -> Floats:
    """(place, fragment) square roots of the heights at the apex, scaled to unit length."""
    spectra = np.zeros((len(places), len(top)))
    for n in range(len(places)):
        run, label, apex, total = places[n, 0], places[n, 1], places[n, 2], 1e-30
        for i in range(len(top)):
            total += height[run, label, top[i], apex]
        for i in range(len(top)):
            spectra[n, i] = np.sqrt(height[run, label, top[i], apex] / total)
    return spectra


@compiled
def others_median(values: Floats, weights: Floats, order: Ints) -> Floats:
    """For each run, the weighted median of the other runs' values; NaN if they have no weight."""
    medians, total = np.full(len(values), np.nan), weights.sum()
    for run in range(len(values)):
        passed = 0.0
        for other in order:
            if other != run and weights[other] > 0:
                passed += weights[other]
                if passed >= (total - weights[run]) / 2:
                    medians[run] = values[other]
                    break
    return medians


@compiled
def label_agreement(
    height: Floats, top: Ints, points: Ints, half_windows: Ints, places: Ints
) -> Floats:
    """(place, 2) mean correlation with the same fragments of the other labels, and the cosine."""
    labels, values = height.shape[1], np.full((len(places), 2), np.nan)
    for n in range(len(places) if labels > 1 else 0):
        run, label, apex = places[n, 0], places[n, 1], places[n, 2]
        start, stop = (
            max(apex - half_windows[run], 0),
            min(apex + half_windows[run] + 1, points[run]),
        )
        own, others = (
            window(height[run, label], top, start, stop),
            np.zeros((len(top), stop - start)),
        )
        for other in range(labels):
            if other != label:
                others += window(height[run, other], top, start, stop)
        values[n, 0] = 0
        for j in range(len(top)):
            values[n, 0] += correlations(own[j : j + 1], others[j])[0] / len(top)
        values[n, 1] = cosine(np.sqrt(own[:, apex - start]), np.sqrt(others[:, apex - start]))
    return values
