"""Peak areas as Skyline computes them."""

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints, Records
from dia_plugins.data.blocks import Analyte
from dia_plugins.data.compiled import compiled, inlined

SAME_TIME_MIN = 0.001  # far less than a scan
_SAME_AREA = 0.01


@compiled
def fill_areas(traces: Analyte, boundary_indices: Ints, kept: Bools, peaks: Records) -> None:
    """The `area` and `ms1_area` of an analyte's rows of PEAK, which have these boundaries.

    They are NaN without boundaries or without such a trace.
    """
    areas = integrate(traces.intensities, boundary_indices, traces.step_min)
    if len(traces.scan_min):
        _take_from_scans(traces, peaks, areas)
    ions, counted = traces.ions, _with_reporters(traces, kept)
    for (run, label), row in np.ndenumerate(traces.rows):
        if row >= 0:
            own, measured = areas[run, label], traces.measured[run, label]
            peaks[row].area = _total(own, measured, counted)
            peaks[row].ms1_area = _total(own, measured, ions["is_ms1"])


@compiled
def _with_reporters(traces: Analyte, kept: Bools) -> Bools:
    """Skyline's total area of some fragments also holds the quantitative reporter ions."""
    counted = kept.copy()
    for j, ion in enumerate(traces.ions):
        if kept[j] and ion.is_ms1:
            return kept
        counted[j] |= ion.is_reporter and traces.quantitative[j]
    return counted


@inlined
def _total(areas: Floats, measured: Bools, included: Bools) -> float:
    total, count = 0.0, 0
    for j in range(len(areas)):
        if included[j] and measured[j]:
            total, count = total + areas[j], count + 1
    return total if count else np.nan


@compiled
def _take_from_scans(traces: Analyte, peaks: Records, areas: Floats) -> None:
    """Skyline integrates uneven traces on their own points. A peak that stays keeps its area."""
    for at, row in np.ndenumerate(traces.rows):
        if row >= 0 and not np.isnan(areas[at][0]):
            start_min, end_min = peaks[row].start_min, peaks[row].end_min
            moved_min = max(
                abs(start_min - traces.start_min[at]), abs(end_min - traces.end_min[at])
            )
            scale = _saved_scale(traces, at) if moved_min < SAME_TIME_MIN else 1.0
            for j, area in enumerate(_on_scans(traces, at, start_min, end_min)[0]):
                areas[at][j] = area * scale


@compiled
def _saved_scale(traces: Analyte, at: tuple[int, int]) -> float:
    """The saved area of a run and label, over what Skyline would make of its uneven traces today.

    Older versions took the peak's first step for all of its steps. The saved area tells which did.
    """
    areas, first_step = _on_scans(traces, at, traces.start_min[at], traces.end_min[at])
    of_flagged = 0.0
    for j, area in enumerate(areas):
        of_flagged += area * traces.quantitative[j]
    saved = traces.saved_area[at]
    for total in (of_flagged, areas.sum()):
        if abs(total * first_step - saved) < min(abs(total - saved), _SAME_AREA * total):
            return first_step
    return 1.0


@compiled
def is_misintegrated(traces: Analyte, run: int) -> bool:
    """Whether a saved area is off, so that importing any new boundaries would mend it."""
    for label in range(traces.scan_min.shape[1]):
        if (
            traces.rows[run, label] >= 0
            and abs(_saved_scale(traces, (run, label)) - 1) > _SAME_AREA
        ):
            return True
    return False


@compiled
def _on_scans(
    traces: Analyte, at: tuple[int, int], start_min: float, end_min: float
) -> tuple[Floats, float]:
    """Areas between the nearest scans, by their mean step; and their first step over that."""
    times_min, areas = traces.scan_min[at], np.zeros(len(traces.ions))
    start, end = _nearest_scan(times_min, start_min), _nearest_scan(times_min, end_min)
    if not (start_min <= end_min and start < end):
        return areas, 1.0
    first_min = np.float64(times_min[start])
    step_min = (times_min[end] - first_min) / (end - start)
    for j, trace in enumerate(traces.scan_intensities[at]):
        areas[j] = area_between(trace, start, end) * step_min * 60
    return areas, (times_min[start + 1] - first_min) / step_min


@inlined
def _nearest_scan(times_min: Floats, time_min: float) -> int:
    nearest = 0
    for scan in range(len(times_min)):
        if abs(times_min[scan] - time_min) < abs(times_min[nearest] - time_min):
            nearest = scan
    return nearest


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
