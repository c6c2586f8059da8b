"""Where a peak starts and ends.

The signal gives a range for each boundary: from a quarter of the peak's height out to its foot.
Skyline takes its background from the lower boundary point, so a dip or a spike there
changes the area. Within the ranges, the pair is taken whose area is nearest to the true one.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.background import background
from dia_plugins.chromatograms.integration import area_between
from dia_plugins.chromatograms.outlines import STRONG_SNR, Elution, Outline, outline, summed
from dia_plugins.chromatograms.timing import Timing
from dia_plugins.compiled import compiled, inlined, median_of_finite
from dia_plugins.traces import Traces

_FOOT = 0.01  # of the apex
_BODY = 0.25  # of the apex; boundaries always hold all that is higher
_CLEAR_SNR = 25.0  # under it, noise hides how far a peak goes
_SKIRT = 0.1  # of the apex; lower down, a level stretch is background and no shoulder
_FALL = 0.85  # a stretch is level if it does not fall to this share in half a peak width
_CLEAR_SDS = 2.0
_VALLEY_DEPTH = 0.5  # a dip above this share of the apex is a ragged top, not a valley
_VALLEY_RISE = 0.03  # of the apex
_MIN_EXTENT_FWHM = 1.0  # from the centre; a Gaussian has fallen to 6% there
_MAX_TAIL_FWHM = 2.5  # beyond half height; a tail can run on for minutes
_SLACK = 1.4  # how far a run's extent may differ from what the other runs suggest
_PLACES = 5  # that are tried for each boundary
_NARROWING = 0.2  # giving up this share of the width costs as much as a tolerable error
_SAME_AREA = 0.01
_SAME_SDS = 0.7
_OTHER_SDS = 3.0  # the input's area must be this far off to be replaced


class Drawn(NamedTuple):
    zones: Ints  # (run, 2) first and last point; -1 with neither an apex nor an expected point
    apex: Ints  # (run,) the summit, or the middle of a flat top; or -1
    input_serves: Bools  # (run,) the input's boundaries are as good


class _Ranges(NamedTuple):
    """(run, 2) a start and an end; -1 where there is no peak."""

    body: Ints
    foot: Ints


class _Extents(NamedTuple):
    """In points."""

    least: Floats  # (run, 2) from the centre, on either side
    most: Floats
    patience: Floats  # (run,) the length of a level stretch that ends a flank


def draw_boundaries(
    traces: Traces, timing: Timing, kept: Ints, labels: Ints, peaks: tuple[Ints, Floats], least: int
) -> Drawn:
    """`peaks` has each run's apex or -1, and its expected point, for a run without an apex.

    `labels` place the peak, and `least` is the fewest points that it may have.
    """
    apexes, expected = peaks
    elution = summed(timing.signal_in_step, traces.points, kept, labels)
    widths_min = timing.fwhm_min, timing.usual_fwhm_min
    ranges, tops = _ranges_and_tops(elution, apexes, expected, traces.step_min, widths_min)
    if np.count_nonzero(timing.shifts):
        cover = np.stack([timing.shifts.min(1), timing.shifts.max(1)], 1)
        last = traces.points[:, None] - 1
        ranges = _Ranges(*(np.where(one < 0, -1, (one + cover).clip(0, last)) for one in ranges))
    noise, given = timing.signal.noise * traces.measured, traces.input_zones
    zones, serves = _best_pairs(
        traces.intensities, noise, traces.points, kept, ranges, given, least
    )
    return Drawn(zones, tops, serves)


@compiled
def _ranges_and_tops(
    elution: Elution,
    apexes: Ints,
    expected: Floats,
    step_min: Floats,
    fwhm_min: tuple[float, float],
) -> tuple[_Ranges, Ints]:
    """`fwhm_min` has the analyte's width and the study's."""
    shapes, centre, tops = outline(elution, apexes), expected.copy(), apexes.copy()
    for run, apex in enumerate(apexes):
        if apex >= 0:
            centre[run] = shapes.centre[run]
            tops[run] = round(shapes.top[run]) if abs(shapes.top[run] - apex) > 1 else apex
    extents = _free_extents(shapes, step_min, fwhm_min[1])
    feet = _ranges(elution, apexes, shapes, shapes.centre, extents).foot
    _hold_extents(extents, feet, shapes, step_min, fwhm_min[0])
    return _ranges(elution, apexes, shapes, centre, extents), tops


@compiled
def _free_extents(shapes: Outline, step_min: Floats, usual_fwhm_min: float) -> _Extents:
    """As far as each run by itself can tell."""
    runs = len(step_min)
    extents = _Extents(np.zeros((runs, 2)), np.empty((runs, 2)), np.empty(runs))
    for run, fwhm in enumerate(shapes.fwhm):
        # An overloaded or split peak is wide at its top, but its flanks are more like any other's.
        flank = np.sqrt(fwhm * usual_fwhm_min / step_min[run])
        extents.most[run, 0] = extents.most[run, 1] = fwhm / 2 + _MAX_TAIL_FWHM * flank
        extents.patience[run] = np.fmax(np.rint(flank / 2), 2.0)
    return extents


@compiled
def _hold_extents(
    extents: _Extents, feet: Ints, shapes: Outline, step_min: Floats, own_fwhm_min: float
) -> None:
    """Each run is held near the extent of the analyte's clearest peaks, a weak one more closely."""
    runs, clear_snr = len(feet), 0.0
    for snr in shapes.snr:
        clear_snr = max(clear_snr, min(snr / 2, _CLEAR_SNR))
    widths_min, reaches_min = np.empty(runs), np.empty((2, runs))
    for run in range(runs):
        minutes = step_min[run] if shapes.snr[run] >= clear_snr else np.nan
        widths_min[run] = shapes.fwhm[run] * minutes
        for side in range(2):
            reaches_min[side, run] = abs(feet[run, side] - shapes.centre[run]) * minutes
    clear_fwhm_min = median_of_finite(widths_min)
    fwhm_min = clear_fwhm_min if clear_fwhm_min > 0 else own_fwhm_min
    for side in range(2):
        reach_min = median_of_finite(reaches_min[side])
        for run, snr in enumerate(shapes.snr):
            trust = snr**2 / (snr**2 + STRONG_SNR**2)
            # The outer part of a weak peak would add more noise than signal.
            usual_min = np.fmax(reach_min / _SLACK ** (1 - trust), _MIN_EXTENT_FWHM * fwhm_min)
            scale = (shapes.fwhm[run] * step_min[run] / fwhm_min) ** trust if trust else 1.0
            usual, slack = usual_min * (scale / step_min[run]), _SLACK**trust
            extents.least[run, side] = least = usual / slack
            extents.most[run, side] = min(usual * slack, np.fmax(extents.most[run, side], least))


@compiled
def _ranges(
    elution: Elution, apexes: Ints, shapes: Outline, centre: Floats, extents: _Extents
) -> _Ranges:
    nothing = np.full((len(apexes), 2), -1, np.int64)
    ranges = _Ranges(nothing.copy(), nothing)
    for run, apex in enumerate(apexes):
        total, noise = elution.totals[run][: elution.points[run]], elution.noise[run]
        for side in range(2 if 0 <= centre[run] <= len(total) - 1 else 0):
            step = 2 * side - 1
            least = round(centre[run] + step * extents.least[run, side])
            most = min(max(round(centre[run] + step * extents.most[run, side]), 0), len(total) - 1)
            if apex < 0:
                ranges.body[run, side] = ranges.foot[run, side] = most
                continue
            ends = apex if shapes.snr[run] >= _CLEAR_SNR else least, most
            foot = _foot(total, apex, step, ends, noise, extents.patience[run])
            body = apex
            while body != foot and total[body] >= _BODY * total[apex]:
                body += step
            ranges.foot[run, side], ranges.body[run, side] = foot, body
    return ranges


@inlined
def _foot(
    total: Floats, apex: int, step: int, ends: tuple[int, int], noise: float, patience: float
) -> int:
    """Down one flank to a valley; or, between the `ends`, to the noise or to a level stretch."""
    (nearest, furthest), height, at, lowest, last_fall = ends, total[apex], apex, apex, apex
    while step * at < step * furthest:
        at += step
        lowest = at if total[at] < total[lowest] else lowest
        last_fall = at if total[at] < _FALL * total[last_fall] else last_fall
        rise = total[at] - total[lowest] - _VALLEY_RISE * height - _CLEAR_SDS * noise
        is_deep = total[lowest] < _VALLEY_DEPTH * height or total[at] > 1.5 * height
        if is_deep and rise > total[lowest] / 4:
            return lowest
        if step * at >= step * nearest:
            if total[at] < _FOOT * height + noise / 2:
                break
            if total[lowest] < _SKIRT * height and step * (at - last_fall) >= patience:
                return step * max(step * last_fall, step * nearest)
    return at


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
    intensities: Floats,
    noise: Floats,
    points: Ints,
    kept: Ints,
    ranges: _Ranges,
    given: Ints,
    min_points: int,
) -> tuple[Ints, Bools]:
    """Each run's zone, and whether the `given` ones serve. `noise` is 0 without a chromatogram."""
    zones, serves = ranges.foot.copy(), np.zeros(len(points), np.bool_)
    for run in range(len(points)):
        if zones[run, 0] < 0:
            continue
        traces, body = intensities[run], ranges.body[run]
        sums, total = _sums(traces, kept, points[run])
        foot = widen(total, zones[run, 0], zones[run, 1], min_points)
        truth = _true_areas(sums, noise[run], kept, foot)
        start, end = _nearest_pair(traces, kept, foot, body, truth, min(min_points, points[run]))
        zones[run, 0], zones[run, 1], serves[run] = start, end, True
        margin = (foot[1] - foot[0] + 1) // 3
        slack = max(1, (body[1] - body[0]) // 4)
        for label, sd in enumerate(truth.sd):
            first, last, area = given[run, label, 0], given[run, label, 1], truth.area[label]
            holds = max(foot[0] - margin, 0) <= first <= body[0] + slack
            holds &= body[1] - slack <= last <= foot[1] + margin
            ours = _error(traces[label], kept, start, end, area) + _SAME_AREA * abs(area)
            allowed = np.hypot(ours, _OTHER_SDS * sd)
            serves[run] &= sd == 0 or (
                holds and _error(traces[label], kept, first, last, area) < allowed
            )
    return zones, serves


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
def _true_areas(sums: Floats, noise: Floats, kept: Ints, foot: tuple[int, int]) -> _Truth:
    (first, last), width = foot, foot[1] - foot[0] + 1
    truth, work = _Truth(np.zeros(len(sums)), np.zeros(len(sums))), np.empty(width)
    for label, trace in enumerate(sums):
        squares = 0.0
        for j in kept:
            squares += noise[label, j] ** 2
        level, variance = background(trace, first, last, np.sqrt(squares), work)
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
    for start in range(first, body[0] + 1, (body[0] - first) // _PLACES + 1):
        for end in range(last, body[1] - 1, -((last - body[1]) // _PLACES + 1)):
            cost = ((start - first + last - end) / (last - first) / _NARROWING) ** 2
            if cost >= least_cost or end - start + 1 < min_points:
                break
            for label in range(len(traces)):
                area, sd = truth.area[label], truth.sd[label]
                tolerance = _SAME_AREA * abs(area) + _SAME_SDS * sd if sd else np.inf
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
