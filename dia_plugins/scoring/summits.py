"""Candidate peaks and features that a search has brought from the spectra."""

import numpy as np

from dia_plugins.arrays import Ints, Records
from dia_plugins.scoring.features import SPECTRAL_FIELDS
from dia_plugins.traces import Traces

_FIELDS = list(SPECTRAL_FIELDS)
_WITHOUT_SIGNAL = ["log_prior", "ion_count", "charge", "time_error"]
_SAME_SUMMIT_POINTS = 2


def summit_points(traces: Traces, label: int) -> Ints:
    """(run, summit) -1 where there are no more"""
    assert traces.summits is not None
    points = np.rint(traces.point_at(traces.summits["apex_min"][:, label]))
    inside = np.minimum(np.maximum(points, 0), traces.points[:, None] - 1)
    return np.where(np.isnan(points), -1, inside).astype(np.int64)


def describe_summits(traces: Traces, label: int, run: Ints, apex: Ints, rows: Records) -> None:
    """A place that is near none of the summits counts as having no signal in the spectra."""
    assert traces.summits is not None
    points = summit_points(traces, label)[run]
    distance = np.where(points < 0, np.inf, abs(points - apex[:, None]))
    own = traces.summits[run, label, distance.argmin(1)]
    if (is_far := distance.min(1) > _SAME_SUMMIT_POINTS).any():
        empty = np.zeros(is_far.sum(), own.dtype)
        empty[_WITHOUT_SIGNAL] = traces.summits[run[is_far], label, 0][_WITHOUT_SIGNAL]
        own[is_far] = empty
    rows[_FIELDS] = own[_FIELDS]
