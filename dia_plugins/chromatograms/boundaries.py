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
from dia_plugins.compiled import compiled, finite_median, inlined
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
    shapes = outline(elution, apexes)
    centre = np.where(apexes >= 0, shapes.centre, expected)
    ranges = _ranges(
        elution, apexes, shapes, centre, _extents(traces, timing, elution, apexes, shapes)
    )
    cover = np.stack([timing.shifts.min(1), timing.shifts.max(1)], 1)
    last = traces.points[:, None] - 1
    ranges = _Ranges(*(np.where(one < 0, -1, (one + cover).clip(0, last)) for one in ranges))
    given = traces.input_zones
    noise = np.linalg.norm((timing.signal.noise * traces.measured)[:, :, kept], axis=2)
    zones, serves = _best_pairs(
        traces.intensities, noise, traces.points, kept, ranges, given, least
    )
    is_flat = abs(shapes.top - apexes) > 1
    return Drawn(zones, np.where(is_flat, np.rint(shapes.top), apexes).astype(np.int64), serves)


def _extents(
    traces: Traces, timing: Timing, elution: Elution, apexes: Ints, shapes: Outline
) -> _Extents:
    """Each run is held near the extent of the analyte's clearest peaks, a weak one more closely."""
    step_min, trust = traces.step_min, shapes.snr**2 / (shapes.snr**2 + STRONG_SNR**2)
    clearest = (apexes >= 0) & (shapes.snr >= min(shapes.snr.max() / 2, _CLEAR_SNR))
    fwhm_min = finite_median((shapes.fwhm * step_min)[clearest])
    fwhm_min = fwhm_min if fwhm_min > 0 else timing.fwhm_min
    # An overloaded or split peak is wide at its top, but its flanks are more like any other's.
    flank = np.sqrt(shapes.fwhm * timing.usual_fwhm_min / step_min)
    longest = (shapes.fwhm / 2 + _MAX_TAIL_FWHM * flank)[:, None].repeat(2, 1)
    free = _Extents(0 * longest, longest, np.fmax(np.rint(flank / 2), 2))
    feet = _ranges(elution, apexes, shapes, shapes.centre, free).foot
    own_min = (abs(feet - shapes.centre[:, None]) * step_min[:, None])[clearest]
    # The outer part of a weak peak would add more noise than signal.
    usual_min = np.array([finite_median(side) for side in own_min.T]) / _SLACK ** (
        1 - trust[:, None]
    )
    usual_min = np.fmax(usual_min, _MIN_EXTENT_FWHM * fwhm_min)
    scale = np.nan_to_num(shapes.fwhm * step_min / fwhm_min, nan=1) ** trust
    usual, slack = usual_min * (scale / step_min)[:, None], _SLACK ** trust[:, None]
    least = usual / slack
    return free._replace(least=least, most=np.fmin(usual * slack, np.fmax(longest, least)))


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
    """Each run's zone, and whether the `given` ones serve. `noise` is that of each label's sum."""
    zones, serves = ranges.foot.copy(), np.zeros(len(points), np.bool_)
    for run in np.flatnonzero(ranges.foot[:, 0] >= 0):
        traces, body = intensities[run], ranges.body[run]
        sums = np.zeros((len(traces), points[run]), np.float32)
        for label in range(len(traces)):
            for j in kept:
                sums[label] += traces[label, j, : points[run]]
        foot = widen(sums.sum(0), zones[run, 0], zones[run, 1], min_points)
        truth = _true_areas(sums, noise[run], foot)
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
def _true_areas(sums: Floats, noise: Floats, foot: tuple[int, int]) -> _Truth:
    (first, last), width = foot, foot[1] - foot[0] + 1
    truth, work = _Truth(np.zeros(len(sums)), np.zeros(len(sums))), np.empty(width)
    for label, trace in enumerate(sums):
        level, variance = background(trace, first, last, noise[label], work)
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
