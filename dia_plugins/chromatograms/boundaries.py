"""Where a peak starts and ends."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled, inlined, median

_FOOT = 0.05  # of the apex
_MIN_MATCH = 0.25
_VALLEY_DEPTH = 0.5  # a dip above this share of the apex is a ragged top, not a valley
_VALLEY_RISE = 0.1
_OWN_WIDTH = 0.5  # the power of its own relative width by which a clear peak may scale them
_SLACK = 1.25  # how far a run's extent may differ from what the other runs suggest


class Elution(NamedTuple):
    """An analyte's summed trace in each run."""

    totals: Floats  # (run, point)
    points: Ints  # (run,)
    step_min: Floats  # (run,)


class Outline(NamedTuple):
    """(run,) each peak by itself, in points; NaN where there is none."""

    start: Floats
    centre: Floats  # at half height
    end: Floats
    fwhm: Floats


class WidthLimits(NamedTuple):
    usual_fwhm_min: float  # serves where the analyte has no peak to show its own
    min_points: int
    widest_min: Floats  # (run,) NaN for no limit


@inlined
def walk(total: Floats, match: Floats, apex: int, step: int, stop_in_valleys: bool) -> int:
    """The first point on one side that is under 5% of the apex or matches the spectrum badly."""
    at = lowest = apex
    while 0 <= at + step < len(total):
        at += step
        if total[at] < _FOOT * total[apex] or match[at] <= _MIN_MATCH:
            break
        if total[at] < total[lowest]:
            lowest = at
        deep = stop_in_valleys and total[lowest] < _VALLEY_DEPTH * total[apex]
        if deep and total[at] > total[lowest] + _VALLEY_RISE * total[apex]:
            return lowest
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


@inlined
def _trim(total: Floats, start: int, end: int, max_points: int) -> tuple[int, int]:
    """Give up points, on the side that is lower, until there are few enough."""
    while end - start + 1 > max_points:
        if total[start + 1] < total[end - 1]:
            start += 1
        else:
            end -= 1
    return start, end


@inlined
def half_height(total: Floats, apex: int, step: int) -> float:
    """The fractional point on one side at which the trace first falls to half of the apex."""
    at, half = apex, total[apex] / 2
    while 0 <= at + step < len(total):
        if total[at + step] < half:
            return at + step * (total[at] - half) / (total[at] - total[at + step])
        at += step
    return float(at)


@compiled
def outline(elution: Elution, apexes: Ints) -> Outline:
    """Walk down from each run's apex, which is -1 if it has none."""
    nothing, match = np.full(len(apexes), np.nan), np.ones(elution.totals.shape[1], np.float32)
    shapes = Outline(nothing.copy(), nothing.copy(), nothing.copy(), nothing)
    for run, apex in enumerate(apexes):
        total = elution.totals[run][: elution.points[run]]
        if apex >= 0:
            start, end = walk(total, match, apex, -1, True), walk(total, match, apex, 1, True)
            left = max(half_height(total, apex, -1), start)
            right = min(half_height(total, apex, 1), end)
            shapes.start[run], shapes.centre[run] = start, (left + right) / 2
            shapes.end[run], shapes.fwhm[run] = end, max(right - left, 1.0)
    return shapes


@compiled
def consistent_zones(
    elution: Elution, apexes: Ints, trust: Floats, expected: Floats, limits: WidthLimits
) -> Ints:
    """(run, 2) boundaries that keep to the analyte's usual extent on each side of the centre.

    A peak with `trust` 1 may scale that extent by its own width and stray a little from it; one
    with `trust` 0 takes it as it is. A run without a peak gets it around the `expected` point.
    """
    totals, points, step_min = elution
    usual_fwhm_min, min_points, widest_min = limits
    shapes, trusted = outline(elution, apexes), trust >= trust.max() / 2
    before = _usual(shapes.centre - shapes.start, step_min, trusted, 1.1 * usual_fwhm_min)
    after = _usual(shapes.end - shapes.centre, step_min, trusted, 1.4 * usual_fwhm_min)
    fwhm = _usual(shapes.fwhm.copy(), step_min, trusted, usual_fwhm_min)
    zones = np.full((len(points), 2), -1, np.int64)
    for run in range(len(points)):
        total, last = totals[run][: points[run]], points[run] - 1
        start, centre, end = shapes.start[run], shapes.centre[run], shapes.end[run]
        left, right = before / step_min[run], after / step_min[run]
        if np.isfinite(centre):
            scale = (shapes.fwhm[run] * step_min[run] / fwhm) ** (trust[run] * _OWN_WIDTH)
            slack = _SLACK ** trust[run]
            start = centre - _extent(centre - start, left * scale, slack)
            end = centre + _extent(end - centre, right * scale, slack)
        elif 0 <= expected[run] <= last:
            start, end = expected[run] - left, expected[run] + right
        else:
            continue
        most = int(widest_min[run] / step_min[run]) + 1 if widest_min[run] > 0 else len(total)
        first, final = _trim(total, max(round(start), 0), min(round(end), last), most)
        zones[run, 0], zones[run, 1] = widen(total, first, final, min_points)
    return zones


@inlined
def _extent(own: float, usual: float, slack: float) -> float:
    return min(max(own, usual / slack), usual * slack)


@inlined
def _usual(lengths: Floats, step_min: Floats, trusted: Bools, default_min: float) -> float:
    """The median in minutes of the trusted lengths, which are given in points. Overwrites them."""
    count = 0
    for run in range(len(lengths)):
        if trusted[run] and np.isfinite(lengths[run]):
            lengths[count], count = lengths[run] * step_min[run], count + 1
    return median(lengths[:count]) if count else default_min
