"""Scores of a candidate peak from its agreement with other runs."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled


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
