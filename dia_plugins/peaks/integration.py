"""Peak areas as Skyline computes them."""

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.data.traces import Traces

SAME_TIME_MIN = 0.001  # far less than a scan
_SAME_AREA = 0.01


def total_areas(
    traces: Traces, boundary_indices: Ints, peaks: Records, *included: Bools
) -> list[Floats]:
    """For each mask of transitions, the sums of the rows of PEAK, within these boundaries.

    They are NaN without boundaries or without such a trace.
    """
    areas = integrate(traces.intensities, boundary_indices, traces.step_min)
    if traces.scan_min is not None:
        start_min, end_min = traces.start_min.copy(), traces.end_min.copy()
        at = traces.has_chromatogram
        start_min[at], end_min[at] = peaks["start_min"], peaks["end_min"]
        moved_min = np.maximum(abs(start_min - traces.start_min), abs(end_min - traces.end_min))
        scale = np.where(moved_min < SAME_TIME_MIN, saved_scale(traces), 1.0)[..., None]
        areas = np.where(np.isnan(areas), np.nan, _on_scans(traces, start_min, end_min)[0] * scale)
    return [_totals(areas, traces.measured, own)[traces.has_chromatogram] for own in included]


def saved_scale(traces: Traces) -> Floats:
    """(run, label) the saved areas of uneven traces, over what Skyline would make of them today.

    Older versions took the peak's first step for all of its steps. The saved area tells which did.
    """
    areas, first_step = _on_scans(traces, traces.start_min, traces.end_min)
    is_old = np.zeros(first_step.shape, bool)
    for counted in (traces.quantitative, traces.is_measured):
        total = areas[..., counted].sum(2)
        gaps = abs(total * first_step - traces.saved_area), abs(total - traces.saved_area)
        is_old |= gaps[0] < np.minimum(gaps[1], _SAME_AREA * total)
    return np.where(is_old, first_step, 1.0)


def is_misintegrated(traces: Traces) -> Bools:
    """(run,) whether a saved area is off, so that importing any new boundaries would mend it."""
    if traces.scan_min is None:
        return np.zeros(len(traces.runs), bool)
    return np.logical_or.reduce(abs(saved_scale(traces) - 1) > _SAME_AREA, 1)


def _on_scans(traces: Traces, start_min: Floats, end_min: Floats) -> tuple[Floats, Floats]:
    """Areas between the nearest scans, by their mean step; and their first step over that."""
    assert traces.scan_min is not None and traces.scan_intensities is not None
    areas, first_step = np.zeros(traces.measured.shape), np.ones(start_min.shape)
    for at in zip(*np.nonzero(traces.has_chromatogram & (start_min <= end_min)), strict=True):
        times_min = traces.scan_min[at].astype(float)
        start, end = (int(abs(times_min - own[at]).argmin()) for own in (start_min, end_min))
        if end > start:
            step_min = (times_min[end] - times_min[start]) / (end - start)
            own, bounds = (
                traces.scan_intensities[at][None, None],
                np.array([[[start, end]]], np.int64),
            )
            areas[at] = integrate(own, bounds, np.array([step_min]))[0, 0]
            first_step[at] = (times_min[start + 1] - times_min[start]) / step_min
    return areas, first_step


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
def integrate(intensities: Floats, boundary_indices: Ints, step_min: Floats) -> Floats:
    """(run, label, transition) areas in intensity x seconds; NaN where there is no peak."""
    runs, labels, transitions, _ = intensities.shape
    areas = np.full((runs, labels, transitions), np.nan)
    for run in range(runs):
        for label in range(labels):
            start, end = boundary_indices[run, label, 0], boundary_indices[run, label, 1]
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
