"""The monoisotopic m/z and charge of a component's precursor, from its isotope envelope."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.scans import Window

_CHARGES = np.arange(1, 7)
_STEPS = np.arange(-1, 4)  # a peak one step below speaks against the choice
_FACTORIALS = np.array([np.inf, 1, 1, 2, 6])
_DA_PER_HEAVY_ATOM = 1800.0  # in an average peptide
_LEAST_FIT = 0.8
_LEAST_SHARE = 0.1  # of the best envelope, for another to be worth a search
_MOST = 3


class Precursor(NamedTuple):
    mz: float
    charge: int
    fit: float  # cosine with the expected envelope
    share: float  # of the component's survey signal


def find_precursors(
    mz: Floats, intensity: Floats, window: Window, tolerance_ppm: float
) -> list[Precursor]:
    """The best envelopes among a component's survey peaks. Two analytes may elute as one."""
    if len(mz) < 2:
        return []
    places = mz[:, None, None] + _STEPS * ISOTOPE_DA / _CHARGES[:, None]  # (peak, charge, step)
    nearest = np.searchsorted((mz[1:] + mz[:-1]) / 2, places)
    is_there = abs(mz[nearest] - places) <= 1e-6 * tolerance_ppm * places
    heavy = (mz[:, None] * _CHARGES / _DA_PER_HEAVY_ATOM)[..., None]
    expected = heavy**_STEPS / _FACTORIALS
    expected /= np.linalg.norm(expected, axis=2, keepdims=True)
    isolated = (places[..., 2] >= window.low_mz) & (places[..., 1] <= window.high_mz)
    left, found, least = intensity.copy(), list[Precursor](), 0.0
    while len(found) < _MOST:
        seen = left[nearest] * is_there
        size = (seen * expected).sum(2)
        fit = size / np.maximum(np.linalg.norm(seen, axis=2), 1e-30)
        merit = size * fit**4 * (isolated & (seen[..., 1:3] > 0).all(2) & (fit >= _LEAST_FIT))
        best = np.unravel_index(merit.argmax(), merit.shape)
        if merit[best] <= least:
            break
        own, charge = seen[best][1:], int(_CHARGES[best[1]])
        monoisotopic = mz[nearest[best][1:]] - _STEPS[1:] * ISOTOPE_DA / charge
        mean_mz, share = np.average(monoisotopic, weights=own), own.sum() / intensity.sum()
        found.append(Precursor(float(mean_mz), charge, float(fit[best]), float(share)))
        left[nearest[best][1:][own > 0]] = 0
        least = max(least, _LEAST_SHARE * merit[best])
    return found
