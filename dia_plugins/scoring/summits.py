"""Candidate peaks and features that a search has brought from the spectra."""

import numpy as np

from dia_plugins.arrays import Floats, Ints
from dia_plugins.scoring.features import SPECTRAL_FEATURES
from dia_plugins.traces import Traces

_NEEDS_NO_SIGNAL = np.isin(SPECTRAL_FEATURES, ["log_prior", "ion_count", "charge", "time_error"])
_SAME_SUMMIT_POINTS = 2


def summit_points(traces: Traces, summits: Floats) -> Ints:
    """(run, summit) from those of one label; -1 where there are no more"""
    points = np.rint(traces.point_at(summits[..., 0]))
    inside = np.minimum(np.maximum(points, 0), traces.points[:, None] - 1)
    return np.where(np.isnan(points), -1, inside).astype(np.int64)


def spectral_features(summits: Floats, points: Ints, run: Ints, apex: Ints) -> Floats:
    """(place, SPECTRAL_FEATURES) One that is near no summit counts as having no signal."""
    distance = np.where(points[run] < 0, np.inf, abs(points[run] - apex[:, None]))
    is_near = distance.min(1) <= _SAME_SUMMIT_POINTS
    return summits[run, distance.argmin(1), 1:] * (is_near[:, None] | _NEEDS_NO_SIGNAL)
