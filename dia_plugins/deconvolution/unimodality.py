"""The paper's test of an elution profile: its count of wavelet ridges (Du et al. 2006)."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints

_FLOOR = 0.1  # of a profile's maximum
_MAX_GAP = 1


@dataclass(slots=True)
class _Ridge:
    row: int  # the narrowest wavelet that it has reached
    cycle: int
    length: int = 1


def is_unimodal(profiles: Floats, fwhm_cycles: float) -> Bools:
    """Whether each elution profile has exactly one wavelet ridge."""
    return count_peaks(profiles, fwhm_cycles) == 1


def count_peaks(profiles: Floats, fwhm_cycles: float) -> Ints:
    """Of each (component, cycle) profile, with the defaults of SciPy's `find_peaks_cwt`.

    That function takes longer than fitting the model, so all profiles are transformed at once.
    """
    cycles = profiles.shape[1]
    clipped = np.where(profiles > _FLOOR * profiles.max(1, keepdims=True), profiles, 0)
    wavelets = _wavelets(cycles, max(int(np.ceil(2 * fwhm_cycles)) - 1, 1))
    transform = (clipped @ wavelets).transpose(1, 0, 2)  # (component, width, cycle)
    middle, is_top = transform[..., 1:-1], np.zeros(transform.shape, bool)
    is_top[..., 1:-1] = (middle > transform[..., :-2]) & (middle > transform[..., 2:])
    span = -(-cycles // 20)
    counts = np.zeros(len(profiles), np.int64)
    for number, own in enumerate(transform):
        for ridge in _ridges(is_top[number]):
            # The noise is the 10th percentile of the narrowest wavelet's transform nearby.
            at = ridge.cycle
            near = sorted(own[0, max(at - span // 2, 0) : at + (span + 1) // 2].tolist())
            below, part = divmod(0.1 * (len(near) - 1), 1)
            noise = near[int(below)] * (1 - part) + near[int(below + (part > 0))] * part
            counts[number] += abs(own[ridge.row, at]) >= abs(noise)
    return counts


@lru_cache(maxsize=8)
def _wavelets(cycles: int, widths: int) -> Floats:
    """(width, cycle, cycle) matrices that convolve with Ricker wavelets of widths 1, 2, ..."""
    matrices = []
    for width in range(1, widths + 1):
        points = min(10 * width, cycles)
        square = ((np.arange(points) - (points - 1) / 2) / width) ** 2
        ricker = 2 / (np.sqrt(3 * width) * np.pi**0.25) * (1 - square) * np.exp(-square / 2)
        matrices.append([np.convolve(one, ricker, "same") for one in np.eye(cycles)])
    return np.array(matrices)


def _ridges(is_top: Bools) -> list[_Ridge]:
    """Follow maxima from the widest wavelet down, and keep the ridges that are long enough."""
    tops: list[list[int]] = [[] for _ in is_top]
    for row, at in np.argwhere(is_top).tolist():
        tops[row].append(at)
    ridges: list[_Ridge] = []
    for row in reversed(range(len(is_top))):
        alive = [ridge for ridge in ridges if ridge.row - row <= _MAX_GAP + 1]
        places = [ridge.cycle for ridge in alive]
        for at in tops[row]:
            gaps = [abs(place - at) for place in places]
            if gaps and min(gaps) <= (row + 1) / 4:
                ridge = alive[gaps.index(min(gaps))]
                ridge.row, ridge.cycle, ridge.length = row, at, ridge.length + 1
            else:
                ridges.append(_Ridge(row, at))
    return [ridge for ridge in ridges if ridge.length >= len(is_top) / 4]
