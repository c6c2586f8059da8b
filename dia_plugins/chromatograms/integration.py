"""Peak areas as Skyline computes them."""

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled, inlined


def total_area(areas: Floats, included: Bools) -> Floats:
    """The sum of (peak, transition) areas; NaN where none is included."""
    return np.where(included.any(1), (areas * included).sum(1), np.nan)


@compiled
def integrate(intensities: Floats, zones: Ints, step_min: Floats) -> Floats:
    """(run, label, transition) areas in intensity x seconds; NaN where there is no peak."""
    runs, labels, transitions, _ = intensities.shape
    areas = np.full((runs, labels, transitions), np.nan)
    for run in range(runs):
        for label in range(labels):
            start, end = zones[run, label, 0], zones[run, label, 1]
            for j in range(transitions if start >= 0 else 0):
                total = area_between(intensities[run, label, j], start, end)
                areas[run, label, j] = total * step_min[run] * 60
    return areas


@inlined
def area_between(trace: Floats, start: int, end: int) -> float:
    """In intensity x points.

    The background is flat, at the lower of the two boundary intensities, and what lies above it
    is summed by the trapezoid rule.
    """
    background = min(trace[start], trace[end])
    total = abs(trace[start] - trace[end]) / 2.0
    for t in range(start + 1, end):
        total += max(trace[t] - background, 0.0)
    return total
