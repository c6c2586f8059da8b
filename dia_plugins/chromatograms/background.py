"""The background under a peak, from the points beside it."""

import numpy as np

from dia_plugins.arrays import Floats
from dia_plugins.compiled import inlined, median

_QUIET_SDS = 3.0  # a point that is higher above the background belongs to some other peak
_MAX_DEVIATION_SDS = 5.0
_MIN_FLANK_POINTS = 3


@inlined
def background(
    trace: Floats, start: int, end: int, noise: float, work: Floats
) -> tuple[float, float]:
    """The mean of the flanks' quiet points, and the variance of all their points about it.

    A flank is as wide as the peak, and `work` has room for one. The mean, since sparse noise has a
    median of zero and still adds to an area. The lower flank says what is quiet: the other may
    hold a tail, a neighbour, or the rest of a peak that was cut.
    """
    width, lowest = end - start + 1, np.inf
    before, after = trace[max(start - width, 0) : start], trace[end + 1 : end + 1 + width]
    for flank in (before, after):
        if len(flank) >= _MIN_FLANK_POINTS:
            for t in range(len(flank)):
                work[t] = flank[t]
            lowest = min(lowest, median(work[: len(flank)]))
    if np.isinf(lowest):
        return min(trace[start], trace[end]), noise**2
    total = count = 0.0
    for flank in (before, after):
        for height in flank:
            is_quiet = height <= lowest + _QUIET_SDS * noise
            total, count = total + height * is_quiet, count + is_quiet
    level, squares = total / count, _MIN_FLANK_POINTS * noise**2
    for flank in (before, after):
        for height in flank:
            squares += min(abs(height - level), _MAX_DEVIATION_SDS * noise) ** 2
    return level, squares / (len(before) + len(after) + _MIN_FLANK_POINTS)
