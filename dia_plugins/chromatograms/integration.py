"""Peak areas as Skyline computes them."""

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled, inlined
from dia_plugins.traces import Traces


def total_areas(traces: Traces, zones: Ints, *included: Bools) -> list[Floats]:
    """For each mask of transitions, the sums of the (run, label) that have a chromatogram.

    They are NaN with no zone or no such trace.
    """
    areas = integrate(traces.intensities, zones, traces.step_min)
    return [_totals(areas, traces.measured, own)[traces.has_chromatogram] for own in included]


@compiled
def _totals(areas: Floats, measured: Bools, included: Bools) -> Floats:
    totals = np.empty(areas.shape[:2])
    for run in range(len(totals)):
        for label in range(areas.shape[1]):
            total, count = 0.0, 0
            for j in range(len(included)):
                if included[j] and measured[run, label, j]:
                    total, count = total + areas[run, label, j], count + 1
            totals[run, label] = total if count else np.nan
    return totals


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
