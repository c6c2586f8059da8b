"""A peak in a summed trace: its summit, its width at half height, and how clear it is."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.chromatograms.signal import Signal
from dia_plugins.compiled import compiled, inlined

STRONG_SNR = 10.0  # the usual limit of quantification
_TOP = 0.8  # of the height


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
def is_strong(signal: Signal, label: int, transitions: Ints, apexes: Ints, least: int = 2) -> Bools:
    """(run,) in so many transitions, or all: a peak in only one is some other analyte's."""
    result = np.zeros(len(apexes), np.bool_)
    for run, apex in enumerate(apexes):
        strong = 0
        for j in transitions:
            strong += signal.height[run, label, j, apex] / signal.noise[run, label, j] >= STRONG_SNR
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
            shapes.top[run] = (crossing(total, apex, -1, _TOP) + crossing(total, apex, 1, _TOP)) / 2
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
def summits_in(summed: Elution, zones: Ints) -> Ints:
    """(run,) the highest summit inside each (run, 2) zone; -1 if it holds none."""
    summits = np.full(len(zones), -1, np.int64)
    for run in range(len(zones)):
        total, height = summed.totals[run][: summed.points[run]], 0.0
        for t in range(max(zones[run, 0], 0), min(zones[run, 1] + 1, len(total))):
            is_summit = total[t] >= max(total[max(t - 1, 0)], total[min(t + 1, len(total) - 1)])
            if is_summit and total[t] > height:
                summits[run], height = t, total[t]
    return summits
