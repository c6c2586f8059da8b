"""The monoisotopic m/z and charge of a component's precursor, from its isotope envelope."""

from typing import NamedTuple

import numpy as np
from scipy.special import rgamma

from dia_plugins.arrays import Floats, Ints
from dia_plugins.chemistry.masses import ISOTOPE_DA
from dia_plugins.scans import Window

_CHARGES = np.arange(1, 7)
_STEPS = np.arange(-1, 4)  # a peak one step below speaks against the choice
_IS_ISOTOPE, _IS_REQUIRED = _STEPS >= 0, np.isin(_STEPS, (0, 1))
_DA_PER_HEAVY_ATOM = 1800.0  # in an average peptide
_MIN_FIT = 0.8
_MIN_SHARE = 0.1  # of the best envelope, for another to be searched
_MAX_PRECURSORS = 3


class Precursor(NamedTuple):
    mz: float
    charge: int
    fit: float  # cosine with the expected envelope
    share: float  # of the component's survey signal
    is_from_survey: bool = True  # or else from the fragments


def averagine(mass_da: Floats, isotopes: Ints) -> Floats:
    """(..., isotope) Poisson heights, of which the monoisotopic is 1 and any below it 0."""
    return (mass_da[..., None] / _DA_PER_HEAVY_ATOM) ** isotopes * rgamma(isotopes + 1)


def find_precursors(
    mz: Floats, intensity: Floats, window: Window, tolerance_ppm: float
) -> list[Precursor]:
    """The best envelopes among a component's survey peaks. Two analytes may elute as one.

    Each peak is tried as monoisotopic at each charge, against a Poisson envelope with mean
    mass / 1800 Da. The score is the projection on it times cosine^4, and the best takes its peaks.
    """
    if len(mz) < 2:
        return []
    places = mz[:, None, None] + _STEPS * ISOTOPE_DA / _CHARGES[:, None]  # (peak, charge, step)
    nearest = np.searchsorted((mz[1:] + mz[:-1]) / 2, places)
    is_there = abs(mz[nearest] - places) <= 1e-6 * tolerance_ppm * places
    expected = averagine(mz[:, None] * _CHARGES, _STEPS)
    expected /= np.linalg.norm(expected, axis=2, keepdims=True)
    first_mz, second_mz = np.moveaxis(places[..., _IS_REQUIRED], 2, 0)
    isolated = (second_mz >= window.low_mz) & (first_mz <= window.high_mz)
    left, found, min_score = intensity.copy(), list[Precursor](), 0.0
    while len(found) < _MAX_PRECURSORS:
        seen = left[nearest] * is_there
        size = (seen * expected).sum(2)
        fit = size / np.maximum(np.linalg.norm(seen, axis=2), 1e-30)
        is_possible = isolated & (seen[..., _IS_REQUIRED] > 0).all(2) & (fit >= _MIN_FIT)
        score = size * fit**4 * is_possible
        best = np.unravel_index(score.argmax(), score.shape)
        if score[best] <= min_score:
            break
        _, charge_at = best
        own, peaks = seen[best][_IS_ISOTOPE], nearest[best][_IS_ISOTOPE]
        charge = int(_CHARGES[charge_at])
        monoisotopic = mz[peaks] - _STEPS[_IS_ISOTOPE] * ISOTOPE_DA / charge
        mean_mz, share = np.average(monoisotopic, weights=own), own.sum() / intensity.sum()
        found.append(Precursor(float(mean_mz), charge, float(fit[best]), float(share)))
        left[peaks[own > 0]] = 0
        min_score = max(min_score, _MIN_SHARE * score[best])
    return found
