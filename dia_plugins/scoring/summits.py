"""Candidate peaks and features that a search has brought from the spectra."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chromatograms.clock import Clock
from dia_plugins.compiled import compiled
from dia_plugins.scoring.features import SPECTRAL_FEATURES

_NEEDS_NO_SIGNAL = np.isin(SPECTRAL_FEATURES, ["log_prior", "ion_count", "charge", "time_error"])
_SAME_SUMMIT_POINTS = 2


@compiled
def summit_points(clock: Clock, summits: Floats) -> Ints:
    """(run, summit) from those of one label; -1 where there are no more"""
    points = np.full(summits.shape[:2], -1, np.int64)
    for run in range(len(points)):
        for k in range(summits.shape[1]):
            point = np.rint((summits[run, k, 0] - clock.first_min[run]) / clock.step_min[run])
            if not np.isnan(point):
                points[run, k] = min(max(point, 0), clock.points[run] - 1)
    return points


@compiled
def add_spectral_features(
    summits: Floats, points: Ints, runs: Ints, apexes: Ints, features: Floats
) -> None:
    """At the end of each row. A place that is near no summit counts as having no signal."""
    first = features.shape[1] - len(_NEEDS_NO_SIGNAL)
    for n, run in enumerate(runs):
        nearest, least = 0, np.inf
        for k, point in enumerate(points[run]):
            if point >= 0 and abs(point - apexes[n]) < least:
                nearest, least = k, abs(point - apexes[n])
        for j, needs_no_signal in enumerate(_NEEDS_NO_SIGNAL):
            counts = needs_no_signal or least <= _SAME_SUMMIT_POINTS
            features[n, first + j] = summits[run, nearest, 1 + j] * counts
