"""A peak in a summed trace: its apex, its width at half height, and how far its flanks reach."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.compiled import compiled, inlined, median_of_finite
from dia_plugins.peaks import tuning
from dia_plugins.peaks.baselines import Signal


class Elution(NamedTuple):
    """Some traces of an analyte, smoothed and summed in each run."""

    totals: Floats  # (run, point)
    noise: Floats  # (run,)
    points: Ints  # (run,)
    traces: int  # in each sum


class Outline(NamedTuple):
    """(run,) in points; NaN where there is no peak."""

    centre: Floats  # at half height
    fwhm: Floats
    top: Floats  # the middle of the upper fifth, which a flat or ragged top does not sway
    snr: Floats  # 0 where there is no peak


@compiled
def summed(signal: Signal, points: Ints, transitions: Ints, labels: Ints) -> Elution:
    totals = np.zeros((len(points), signal.height.shape[3]), np.float32)
    noise = np.empty(len(points))
    for run in range(len(points)):
        total, variance = totals[run], 0.0
        for label in labels:
            for j in transitions:
                trace = signal.height[run, label, j]
                variance += signal.noise[run, label, j] ** 2
                for t in range(len(total)):
                    total[t] += trace[t]
        noise[run] = np.sqrt(variance)
    return Elution(totals, noise, points, len(labels) * len(transitions))


@compiled
def is_strong(signal: Signal, label: int, transitions: Ints, apexes: Ints, least: int) -> Bools:
    """(run,) in so many transitions, or all: a peak in only one is some other analyte's."""
    result = np.zeros(len(apexes), np.bool_)
    for run, apex in enumerate(apexes):
        strong = 0
        for j in transitions:
            strong += (
                signal.height[run, label, j, apex] / signal.noise[run, label, j]
                >= tuning.STRONG_SNR
            )
        result[run] = apex >= 0 and strong >= min(least, len(transitions))
    return result


@compiled
def outline(summed: Elution, apexes: Ints) -> Outline:
    """Walk down from each run's apex, which is -1 if it has none."""
    nothing = np.full(len(apexes), np.nan)
    shapes = Outline(nothing.copy(), nothing.copy(), nothing, np.zeros(len(apexes)))
    for run, apex in enumerate(apexes):
        total = summed.totals[run][: summed.points[run]]
        if apex >= 0:
            left, right = crossing(total, apex, -1, 0.5), crossing(total, apex, 1, 0.5)
            shapes.centre[run], shapes.fwhm[run] = (left + right) / 2, max(right - left, 1.0)
            shapes.top[run] = (
                crossing(total, apex, -1, tuning.TOP_LEVEL)
                + crossing(total, apex, 1, tuning.TOP_LEVEL)
            ) / 2
            shapes.snr[run] = total[apex] / summed.noise[run]
    return shapes


@inlined
def crossing(total: Floats, apex: int, step: int, share: float) -> float:
    """The fractional point on one side at which the trace first falls to a share of the apex.

    On the flank of a much taller peak it never does, and this is the valley between them.
    """
    at = lowest = apex
    level = share * total[apex]
    while 0 <= at + step < len(total):
        if total[at + step] < level:
            return at + step * (total[at] - level) / (total[at] - total[at + step])
        at += step
        if total[at] < total[lowest]:
            lowest = at
        if total[at] > 1.5 * total[apex]:
            return float(lowest)
    return float(at)


@compiled
def local_maxima(summed: Elution, boundary_indices: Ints) -> Ints:
    """(run,) the highest apex inside each (run, 2) pair of boundaries; -1 if it holds none."""
    maxima = np.full(len(boundary_indices), -1, np.int64)
    for run in range(len(boundary_indices)):
        total, height = summed.totals[run][: summed.points[run]], 0.0
        for t in range(
            max(boundary_indices[run, 0], 0), min(boundary_indices[run, 1] + 1, len(total))
        ):
            is_maximum = total[t] >= max(total[max(t - 1, 0)], total[min(t + 1, len(total) - 1)])
            if is_maximum and total[t] > height:
                maxima[run], height = t, total[t]
    return maxima


class Ranges(NamedTuple):
    """(run, 2) a start and an end; -1 where there is no peak."""

    body: Ints
    foot: Ints


class _Extents(NamedTuple):
    """In points."""

    least: Floats  # (run, 2) from the centre, on either side
    most: Floats
    patience: Floats  # (run,) the length of a level stretch that ends a flank


@compiled
def ranges_and_tops(
    elution: Elution,
    apexes: Ints,
    expected: Floats,
    step_min: Floats,
    fwhm_min: tuple[float, float],
) -> tuple[Ranges, Ints]:
    """`fwhm_min` has the analyte's width and the study's."""
    shapes, centre, tops = outline(elution, apexes), expected.copy(), apexes.copy()
    for run, apex in enumerate(apexes):
        if apex >= 0:
            centre[run] = shapes.centre[run]
            tops[run] = round(shapes.top[run]) if abs(shapes.top[run] - apex) > 1 else apex
    extents = _free_extents(shapes, step_min, fwhm_min[1])
    feet = _ranges(elution, apexes, shapes, shapes.centre, extents).foot
    _hold_extents(extents, feet, shapes, step_min, fwhm_min[0], elution.traces)
    return _ranges(elution, apexes, shapes, centre, extents), tops


@compiled
def _free_extents(shapes: Outline, step_min: Floats, usual_fwhm_min: float) -> _Extents:
    """As far as each run by itself can tell."""
    runs = len(step_min)
    extents = _Extents(np.zeros((runs, 2)), np.empty((runs, 2)), np.empty(runs))
    for run, fwhm in enumerate(shapes.fwhm):
        # An overloaded or split peak is wide at its top, but its flanks are more like any other's.
        flank = np.sqrt(fwhm * usual_fwhm_min / step_min[run])
        extents.most[run, 0] = extents.most[run, 1] = fwhm / 2 + tuning.MAX_TAIL_FWHM * flank
        extents.patience[run] = np.fmax(np.rint(flank / 2), 2.0)
    return extents


@compiled
def _hold_extents(
    extents: _Extents,
    feet: Ints,
    shapes: Outline,
    step_min: Floats,
    own_fwhm_min: float,
    traces: int,
) -> None:
    """Each run is held near the extent of the analyte's clearest peaks, a weak one more closely."""
    runs, clear_snr = len(feet), 0.0
    for snr in shapes.snr:
        clear_snr = max(clear_snr, min(snr / 2, tuning.CLEAR_SNR))
    widths_min, reaches_min = np.empty(runs), np.empty((2, runs))
    for run in range(runs):
        minutes = step_min[run] if shapes.snr[run] >= clear_snr else np.nan
        widths_min[run] = shapes.fwhm[run] * minutes
        for side in range(2):
            reaches_min[side, run] = abs(feet[run, side] - shapes.centre[run]) * minutes
    clear_fwhm_min = median_of_finite(widths_min)
    fwhm_min = clear_fwhm_min if clear_fwhm_min > 0 else own_fwhm_min
    # Interference in any one trace holds up the flank of a weak sum, so that tells little.
    known = clear_snr**2 / (clear_snr**2 + tuning.DOUBT_SNR**2 * (traces - 1))
    fwhm_min = _held(fwhm_min, own_fwhm_min, known)
    for side in range(2):
        reach_min = _held(
            median_of_finite(reaches_min[side]), tuning.REACH_FWHM * own_fwhm_min, known
        )
        for run, snr in enumerate(shapes.snr):
            trust = snr**2 / (snr**2 + tuning.STRONG_SNR**2)
            usual_min = np.fmax(reach_min, tuning.MIN_EXTENT_FWHM * fwhm_min)
            scale = (shapes.fwhm[run] * step_min[run] / fwhm_min) ** trust if trust else 1.0
            usual, slack = usual_min * (scale / step_min[run]), tuning.EXTENT_SLACK**trust
            extents.least[run, side] = least = usual / slack
            extents.most[run, side] = min(usual * slack, np.fmax(extents.most[run, side], least))


@inlined
def _held(seen: float, usual: float, known: float) -> float:
    """What exceeds the usual counts only as far as it is `known`, from 0 to 1."""
    return usual * (seen / usual) ** known if seen > usual and known >= 0 else seen


@compiled
def _ranges(
    elution: Elution, apexes: Ints, shapes: Outline, centre: Floats, extents: _Extents
) -> Ranges:
    nothing = np.full((len(apexes), 2), -1, np.int64)
    ranges = Ranges(nothing.copy(), nothing)
    for run, apex in enumerate(apexes):
        total, noise = elution.totals[run][: elution.points[run]], elution.noise[run]
        floor = noise * (np.sqrt(elution.traces) - 1) / 3  # no trace is negative, so noise adds up
        for side in range(2 if 0 <= centre[run] <= len(total) - 1 else 0):
            step = 2 * side - 1
            least = round(centre[run] + step * extents.least[run, side])
            most = min(max(round(centre[run] + step * extents.most[run, side]), 0), len(total) - 1)
            if apex < 0:
                ranges.body[run, side] = ranges.foot[run, side] = most
                continue
            ends = apex if shapes.snr[run] >= tuning.CLEAR_SNR else least, most
            foot = _foot(total, apex, step, ends, (noise, floor), extents.patience[run])
            body = apex
            while body != foot and total[body] >= tuning.BODY * total[apex]:
                body += step
            ranges.foot[run, side], ranges.body[run, side] = foot, body
    return ranges


@inlined
def _foot(
    total: Floats,
    apex: int,
    step: int,
    ends: tuple[int, int],
    levels: tuple[float, float],
    patience: float,
) -> int:
    """Down one flank to a valley; or, between the `ends`, to the noise or to a level stretch."""
    (nearest, furthest), height, at, lowest, last_fall = ends, total[apex], apex, apex, apex
    noise, floor = levels
    while step * at < step * furthest:
        at += step
        lowest = at if total[at] < total[lowest] else lowest
        last_fall = at if total[at] < tuning.FALL * total[last_fall] else last_fall
        rise = total[at] - total[lowest] - tuning.VALLEY_RISE * height - tuning.CLEAR_SDS * noise
        is_deep = total[lowest] < tuning.VALLEY_DEPTH * height or total[at] > 1.5 * height
        if is_deep and rise > total[lowest] / 4:
            return lowest
        if step * at >= step * nearest:
            if total[at] < tuning.FOOT * height + floor:
                break
            if total[lowest] < tuning.SKIRT * height and step * (at - last_fall) >= patience:
                return step * max(step * last_fall, step * nearest)
    return at
