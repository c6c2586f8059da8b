"""Centroids of a profile spectrum."""

import numpy as np

from dia_plugins.arrays import Floats

_GAP = 2.5  # times the usual spacing, where a file has left out its zeros


def centroid(mz: Floats, intensity: Floats) -> tuple[Floats, Floats]:
    """The mean m/z and summed intensity of each hill between valleys or gaps."""
    if len(mz) < 3:
        return mz, intensity
    steps, rise = np.diff(mz), np.diff(intensity)
    usual = np.minimum(np.append(steps[1:], np.inf), np.append(np.inf, steps[:-1]))
    is_gap = steps > _GAP * usual
    is_valley = (rise > 0) & np.append(False, (rise[:-1] <= 0) & ~is_gap[:-1])
    hill = np.append(0, (is_valley | is_gap).cumsum())
    area = np.bincount(hill, intensity).astype(np.float64)
    return np.bincount(hill, intensity * mz)[area > 0] / area[area > 0], area[area > 0]
