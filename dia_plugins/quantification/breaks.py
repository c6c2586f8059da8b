"""Peaks of which a part was never measured, as their own traces show."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.compiled import compiled, inlined
from dia_plugins.quantification.background import Label

_CLEAR_SNR = 20.0  # in a weaker peak, noise makes cliffs and straight lines too
_ENOUGH_POINTS = 4.0  # over the peak width; with fewer, any peak is made of those
_CLIFF = 0.5  # of the height, in one step
_DRY = 0.2  # of the lowest background
_STRAIGHT = 0.002  # of the height, beyond what rounding to whole numbers bends a line


class Breaks(NamedTuple):
    """(peak,)"""

    is_cut: Bools  # its chromatogram ends at its apex, or above half its height
    is_broken: Bools  # the scans have a gap, or the signal stops or starts, while it elutes


@compiled
def find_breaks(label: Label, runs: Ints, apexes: Floats, fwhm_min: float) -> Breaks:
    """`apexes` are in points."""
    breaks = Breaks(np.zeros(len(runs), np.bool_), np.zeros(len(runs), np.bool_))
    for n, run in enumerate(runs):
        start, end = label.zones[run, label.number, 0], label.zones[run, label.number, 1]
        last, fwhm = label.points[run] - 1, fwhm_min / label.step_min[run]
        total, variance, count = np.zeros(last + 1), 0.0, 0
        for j in np.flatnonzero(label.is_measured[run, label.number]):
            variance, count = variance + label.noise[run, label.number, j] ** 2, count + 1
            for t in range(last + 1):
                total[t] += label.intensities[run, label.number, j, t]
        top = total[start : end + 1].max()
        edge = max(total[0] * (start == 0), total[last] * (end == last))
        breaks.is_cut[n] = edge > top / 2 or apexes[n] < 0.5 or apexes[n] > last - 0.5
        height = top - total[start : end + 1].min()
        if fwhm >= _ENOUGH_POINTS and height >= _CLEAR_SNR * max(np.sqrt(variance), count):
            has_gap = _has_line(
                total, (start, end), int(fwhm) + 1, count + _STRAIGHT * height, height
            )
            breaks.is_broken[n] = has_gap or _has_cliff(total, (start, end), height)
    return breaks


@inlined
def _has_line(total: Floats, zone: tuple[int, int], steps: int, bend: float, height: float) -> bool:
    """A sloping straight line as long as a peak is wide: interpolation has bridged a gap."""
    lowest = total[zone[0] : zone[1] + 1].min()
    for first in range(max(zone[0] - steps, 0), min(zone[1], len(total) - steps)):
        rise = total[first + steps] - total[first]
        is_line = (
            abs(rise) > 4 * bend and max(total[first], total[first + steps]) > lowest + height / 2
        )
        for k in range(1, steps if is_line else 0):
            is_line = is_line and abs(total[first + k] - total[first] - rise * k / steps) <= bend
        if is_line:
            return True
    return False


@compiled
def _has_cliff(total: Floats, zone: tuple[int, int], height: float) -> bool:
    """The signal falls away in one step, and takes the background with it; or returns so.

    A steep flank alone says nothing, as sharp and overloaded peaks have one.
    """
    start, end = zone
    for t in range(start, end):
        if abs(total[t + 1] - total[t]) >= _CLIFF * height:
            is_fall, width = total[t + 1] < total[t], end - start
            dry = total[t + 1 : t + 1 + width] if is_fall else total[max(t + 1 - width, 0) : t + 1]
            flowing = total[:start] if is_fall else total[end + 1 :]
            if len(flowing) >= width and dry.mean() < _DRY * flowing.min():
                return True
    return False
