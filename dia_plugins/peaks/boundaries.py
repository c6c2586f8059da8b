"""Where a peak starts and ends.

Skyline takes its background from the lower boundary point, so a dip or a spike there changes the
area. Within the ranges that the flanks allow, the pair is taken whose area is nearest the true one.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.blocks import Analyte
from dia_plugins.data.compiled import compiled, inlined
from dia_plugins.peaks import tuning
from dia_plugins.peaks.baselines import background, jitter_sd
from dia_plugins.peaks.integration import area_between, is_misintegrated
from dia_plugins.peaks.labels import Timing
from dia_plugins.peaks.outlines import Ranges, ranges_and_tops, summed


class Drawn(NamedTuple):
    boundary_indices: Ints  # (run, 2) -1 with neither an apex nor an expected point
    apex: Ints  # (run,) the apex, or the middle of a flat top; or -1
    input_serves: Bools  # (run,) the input's boundaries are as good


@compiled
def draw_boundaries(
    traces: Analyte,
    timing: Timing,
    kept: Ints,
    labels: Ints,
    peaks: tuple[Ints, Floats],
    least: int,
) -> Drawn:
    """`peaks` has each run's apex or -1, and its expected point, for a run without an apex.

    `labels` place the peak, and `least` is the fewest points that it may have.
    """
    elution = summed(timing.in_step.signal, traces.points, kept, labels)
    widths_min = timing.signal.fwhm_min, timing.usual_fwhm_min
    ranges, tops = ranges_and_tops(elution, peaks[0], peaks[1], traces.step_min, widths_min)
    for ends in ranges:
        _cover_shifts(ends, timing.shifts, traces.points)
    boundary_indices, serves = _best_pairs(traces, timing.signal.noise, kept, ranges, least)
    for run in range(len(serves)):
        serves[run] = serves[run] and not is_misintegrated(traces, run)
    return Drawn(boundary_indices, tops, serves)


@inlined
def _cover_shifts(ends: Ints, shifts: Ints, points: Ints) -> None:
    """Widen (run, 2) pairs of points on the first label's time, so that they hold every label."""
    for run in range(len(ends)):
        earliest = latest = 0
        for shift in shifts[run]:
            earliest, latest = min(earliest, shift), max(latest, shift)
        if ends[run, 0] >= 0:
            ends[run, 0] = max(ends[run, 0] + earliest, 0)
            ends[run, 1] = min(ends[run, 1] + latest, points[run] - 1)


@inlined
def widen(total: Floats, start: int, end: int, min_points: int) -> tuple[int, int]:
    """Add points, on the side that is lower, until there are enough."""
    while end - start + 1 < min(min_points, len(total)):
        if start > 0 and (end == len(total) - 1 or total[start] <= total[end]):
            start -= 1
        else:
            end += 1
    return start, end


class _Truth(NamedTuple):
    """(label,) in intensity x points."""

    area: Floats  # above the background beside the peak
    sd: Floats  # of that background; 0 without a chromatogram


@compiled
def _best_pairs(
    analyte: Analyte, noise: Floats, kept: Ints, ranges: Ranges, min_points: int
) -> tuple[Ints, Bools]:
    """Each run's boundaries, and whether the input's serve."""
    intensities, points, given = analyte.intensities, analyte.points, analyte.input_indices
    boundary_indices, serves = ranges.foot.copy(), np.zeros(len(points), np.bool_)
    for run in range(len(points)):
        if boundary_indices[run, 0] < 0:
            continue
        traces, body = intensities[run], ranges.body[run]
        sums, total = _sums(traces, kept, points[run])
        foot = widen(total, boundary_indices[run, 0], boundary_indices[run, 1], min_points)
        truth = _true_areas(sums, noise[run], analyte.measured[run], kept, foot)
        start, end = _nearest_pair(traces, kept, foot, body, truth, min(min_points, points[run]))
        boundary_indices[run, 0], boundary_indices[run, 1], serves[run] = start, end, True
        margin = (foot[1] - foot[0] + 1) // 3
        slack = max(1, (body[1] - body[0]) // 4)
        for label, sd in enumerate(truth.sd):
            first, last, area = given[run, label, 0], given[run, label, 1], truth.area[label]
            holds = max(foot[0] - margin, 0) <= first <= body[0] + slack
            holds &= body[1] - slack <= last <= foot[1] + margin
            ours = _error(traces[label], kept, start, end, area) + tuning.SAME_AREA * abs(area)
            allowed = np.hypot(ours, tuning.OTHER_SDS * sd)
            serves[run] &= sd == 0 or (
                holds and _error(traces[label], kept, first, last, area) < allowed
            )
    return boundary_indices, serves


@compiled
def _sums(traces: Floats, kept: Ints, points: int) -> tuple[Floats, Floats]:
    """(label, point) of the kept traces, and (point,) of all labels."""
    sums, total = np.zeros((len(traces), points), np.float32), np.zeros(points, np.float32)
    for label in range(len(traces)):
        for j in kept:
            for t in range(points):
                sums[label, t] += traces[label, j, t]
        for t in range(points):
            total[t] += sums[label, t]
    return sums, total


@compiled
def _true_areas(
    sums: Floats, noise: Floats, measured: Bools, kept: Ints, foot: tuple[int, int]
) -> _Truth:
    (first, last), width = foot, foot[1] - foot[0] + 1
    truth, work = _Truth(np.zeros(len(sums)), np.zeros(len(sums))), np.empty(width)
    for label, trace in enumerate(sums):
        squares = 0.0
        for j in kept:
            squares += noise[label, j] ** 2 * measured[label, j]
        level, variance = background(trace, first, last, np.sqrt(squares), work)
        # A dip is no deeper than the noise from point to point. Under a true valley lies less.
        valley = min(trace[max(first - 1, 0) : first + 2].mean(), trace[last - 1 : last + 2].mean())
        level = min(level, valley + tuning.DIP_SDS * jitter_sd(trace, work))
        inside = trace[first : last + 1].sum() - (trace[first] + trace[last]) / 2
        truth.area[label] = inside - level * (width - 1)
        truth.sd[label] = np.sqrt(variance * width / 2)  # the flanks have twice its points
    return truth


@inlined
def _nearest_pair(
    traces: Floats, kept: Ints, foot: tuple[int, int], body: Ints, truth: _Truth, min_points: int
) -> tuple[int, int]:
    """The least sum of squared errors over the labels, and of the width that is given up."""
    (first, last), best, least_cost = foot, foot, np.inf
    for start in range(first, body[0] + 1, (body[0] - first) // tuning.BOUNDARY_TRIES + 1):
        for end in range(last, body[1] - 1, -((last - body[1]) // tuning.BOUNDARY_TRIES + 1)):
            cost = ((start - first + last - end) / (last - first) / tuning.NARROWING) ** 2
            if cost >= least_cost or end - start + 1 < min_points:
                break
            for label in range(len(traces)):
                area, sd = truth.area[label], truth.sd[label]
                tolerance = tuning.SAME_AREA * abs(area) + tuning.SAME_SDS * sd if sd else np.inf
                cost += (_error(traces[label], kept, start, end, area) / tolerance) ** 2
            if cost < least_cost:
                best, least_cost = (start, end), cost
    return best


@inlined
def _error(traces: Floats, kept: Ints, start: int, end: int, true_area: float) -> float:
    """Of Skyline's area for one label."""
    area = 0.0
    for j in kept:
        area += area_between(traces[j], start, end)
    return abs(area - true_area)
