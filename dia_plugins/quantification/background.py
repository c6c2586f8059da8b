"""Cut a precursor's peaks out of its traces, above the background that lies beside them."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled, inlined, median

_QUIET_SDS = 3.0  # a point that is higher above the background belongs to some other peak
_MAX_DEVIATION_SDS = 5.0
_MIN_FLANK_POINTS = 3


class Cutouts(NamedTuple):
    """One precursor's peaks, each from its first point and padded with zeros."""

    signal: Floats  # (peak, fragment, point) above the background; noise can make it negative
    variance: Floats  # (peak, fragment) of the background
    is_measured: Bools  # (peak, fragment)
    is_inside: Bools  # (peak, point) the boundaries
    step_min: Floats  # (peak,)


@compiled
def cut_out(traces: Floats, noise: Floats, points: Ints, zones: Ints) -> tuple[Floats, Floats]:
    """The signal and variance of `Cutouts`, from (peak, fragment, point) traces and their noise."""
    peaks, fragments, _ = traces.shape
    widths = zones[:, 1] - zones[:, 0] + 1
    signal, variance = np.zeros((peaks, fragments, widths.max())), np.zeros((peaks, fragments))
    work = np.empty(widths.max())
    for n in range(peaks):
        start, stop = zones[n, 0], zones[n, 1] + 1
        for j in range(fragments):
            trace = traces[n, j][: points[n]]
            before, after = trace[max(start - widths[n], 0) : start], trace[stop : stop + widths[n]]
            lower_end = min(trace[start], trace[stop - 1])
            level, variance[n, j] = _background(before, after, lower_end, noise[n, j], work)
            for t in range(widths[n]):
                signal[n, j, t] = trace[start + t] - level
    return signal, variance


@inlined
def _background(
    before: Floats, after: Floats, lower_end: float, noise: float, work: Floats
) -> tuple[float, float]:
    """The mean of the flanks' quiet points, and the variance of all their points about it.

    The mean, since sparse noise has a median of zero and still adds to an area. The lower flank
    says what is quiet: the other may hold a tail, a neighbour, or the rest of a peak that was cut.
    """
    lowest = np.inf
    for flank in (before, after):
        if len(flank) >= _MIN_FLANK_POINTS:
            for t in range(len(flank)):
                work[t] = flank[t]
            lowest = min(lowest, median(work[: len(flank)]))
    if np.isinf(lowest):
        return lower_end, noise**2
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
