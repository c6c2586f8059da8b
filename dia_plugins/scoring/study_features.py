"""Scores of a candidate peak from its agreement with other runs."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.compiled import compiled


@compiled
def spectra_at(height: Floats, label: int, top: Ints, runs: Ints, apexes: Ints) -> Floats:
    """(candidate, fragment) square roots of the heights at the apex, scaled to unit length."""
    spectra = np.zeros((len(runs), len(top)))
    for n in range(len(runs)):
        total = 1e-30
        for j in top:
            total += height[runs[n], label, j, apexes[n]]
        for i, j in enumerate(top):
            spectra[n, i] = np.sqrt(height[runs[n], label, j, apexes[n]] / total)
    return spectra


@compiled
def others_median(values: Floats, weights: Floats, order: Ints) -> Floats:
    """For each run, the weighted median of the other runs' values; NaN if they have no weight.

    `order` has the runs that have weight, by rising value.
    """
    medians, rank = np.full(len(values), np.nan), np.full(len(values), len(order))
    passed, total = np.empty(len(order)), 0.0
    for place, run in enumerate(order):
        total += weights[run]
        passed[place], rank[run] = total, place
    for run, weight in enumerate(weights):
        place = np.searchsorted(passed, (total - weight) / 2)
        if place >= rank[run]:  # from there on, the running sum holds the run's own weight too
            place = max(np.searchsorted(passed, (total + weight) / 2), rank[run] + 1)
        if place < len(order):
            medians[run] = values[order[place]]
    return medians
