"""Cut a precursor's peaks out of its traces, above the background that lies beside them."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.background import background
from dia_plugins.compiled import compiled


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
        start, end = zones[n, 0], zones[n, 1]
        for j in range(fragments):
            trace = traces[n, j][: points[n]]
            level, variance[n, j] = background(trace, start, end, noise[n, j], work)
            for t in range(widths[n]):
                signal[n, j, t] = trace[start + t] - level
    return signal, variance
