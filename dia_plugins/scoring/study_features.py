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


def others_median(values: Floats, weights: Floats) -> Floats:
    """For each run, the weighted median of the other runs' values; NaN if they have no weight."""
    order = np.flatnonzero(weights)
    order = order[np.argsort(values[order])]
    if len(order) < 2:
        return np.where(weights > 0, np.nan, values[order[0]] if len(order) else np.nan)
    passed, rank = weights[order].cumsum(), np.full(len(values), len(order))
    rank[order] = np.arange(len(order))
    half = (passed[-1] - weights) / 2
    # Beyond a run's own rank, the running sum holds its own weight too.
    below = passed.searchsorted(half)
    above = np.maximum(passed.searchsorted(half + weights), rank + 1)
    return values[order[np.where(below < rank, below, above)]]
