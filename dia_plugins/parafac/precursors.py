"""The likely precursors of a component: their monoisotopic m/z and charge."""

from typing import NamedTuple

import numpy as np
from scipy.special import rgamma

from dia_plugins.chemistry.masses import DA_PER_HEAVY_ATOM, ISOTOPE_DA, PROTON_DA
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.data.scans import Window
from dia_plugins.parafac import tuning

ISOTOPES_BELOW_MZ, ISOTOPES_ABOVE_MZ = 1.1, 2.1  # how far envelopes reach beyond a window
_CHARGES = np.arange(1, 7)
_STEPS = np.arange(-1, 4)  # a peak one step below speaks against the choice
_IS_ISOTOPE, _IS_REQUIRED = _STEPS >= 0, np.isin(_STEPS, (0, 1))


class PrecursorGuess(NamedTuple):
    mz: float
    charge: int
    vote: float = 1.0  # how far the evidence speaks for it
    is_from_ms1: bool = True  # or else from the fragment scans alone


class Centroided(NamedTuple):
    mz: Floats  # rising
    intensity: Floats

    def where(self, is_kept: Bools) -> "Centroided":
        return Centroided(self.mz[is_kept], self.intensity[is_kept])


class Levels(NamedTuple):
    ms1: Centroided
    fragments: Centroided

    @classmethod
    def of(cls, peaks: Centroided, is_ms1: Bools) -> "Levels":
        return cls(peaks.where(is_ms1), peaks.where(~is_ms1))


def is_around(mz: Floats, window: Window) -> Bools:
    """Whether a peak could be an isotope of a precursor that the window lets through."""
    return (mz > window.low_mz - ISOTOPES_BELOW_MZ) & (mz < window.high_mz + ISOTOPES_ABOVE_MZ)


def averagine(mass_da: Floats, isotopes: Ints) -> Floats:
    """(..., isotope) Poisson heights, of which the monoisotopic is 1 and any below it 0."""
    return (mass_da[..., None] / DA_PER_HEAVY_ATOM) ** isotopes * rgamma(isotopes + 1)


def likely_precursors(
    own: Levels, following: Levels, window: Window, tolerance_ppm: float
) -> tuple[PrecursorGuess, ...]:
    """Up to three, the likeliest first, from a component's own peaks and those that follow it.

    Several witnesses vote, since any may be missing: envelopes in MS1, envelopes that pass the
    collision cell whole, and b and y ions that add up to a precursor.
    """
    voted: list[PrecursorGuess] = []
    for ms1, fragments in (own, following):
        voted += envelopes(ms1, window, tolerance_ppm)
        whole = envelopes(fragments.where(is_around(fragments.mz, window)), window, tolerance_ppm)
        voted += [ion._replace(is_from_ms1=False) for ion in whole if ion.charge > 1]
    sums_da = _pair_sums(own.fragments.where(~is_around(own.fragments.mz, window)))
    voted += _from_pairs(sums_da, window, tolerance_ppm)
    merged: list[PrecursorGuess] = []
    for ion in voted:
        for at, other in enumerate(merged):
            if other.charge == ion.charge and abs(other.mz / ion.mz - 1) <= 1e-6 * tolerance_ppm:
                kept = ion if ion.is_from_ms1 > other.is_from_ms1 else other
                merged[at] = kept._replace(vote=other.vote + ion.vote)
                break
        else:
            pairs = _count_near(sums_da, _sum_of_pair(ion.mz, ion.charge), tolerance_ppm)
            merged.append(ion._replace(vote=ion.vote + tuning.VOTE_PER_PAIR * float(pairs)))
    best = sorted(merged, key=lambda ion: -ion.vote)[: tuning.MAX_PRECURSORS]
    return tuple(ion for ion in best if ion.vote >= tuning.MIN_VOTE * best[0].vote)


def envelopes(peaks: Centroided, window: Window, tolerance_ppm: float) -> list[PrecursorGuess]:
    """The best envelopes among some peaks, each with its score over all their signal as its vote.

    Each peak is tried as monoisotopic at each charge, against a Poisson envelope with mean
    mass / 1800 Da. The score is the projection on it times cosine^4, and the best takes its peaks.
    A peak without isotopes counts for less, and is taken to be doubly charged.
    """
    mz, left = peaks.mz, peaks.intensity.copy()
    if not len(mz):
        return []
    places = mz[:, None, None] + _STEPS * ISOTOPE_DA / _CHARGES[:, None]  # (peak, charge, step)
    nearest = np.searchsorted((mz[1:] + mz[:-1]) / 2, places)
    is_there = abs(mz[nearest] - places) <= 1e-6 * tolerance_ppm * places
    expected = averagine(mz[:, None] * _CHARGES, _STEPS)
    expected /= np.linalg.norm(expected, axis=2, keepdims=True)
    first_mz, second_mz = np.moveaxis(places[..., _IS_REQUIRED], 2, 0)
    isolated = (second_mz >= window.low_mz) & (first_mz <= window.high_mz)
    found, min_score, total = list[PrecursorGuess](), 0.0, 0.0
    while len(found) < tuning.MAX_ENVELOPES:
        seen = left[nearest] * is_there
        size = (seen * expected).sum(2)
        fit = size / np.maximum(np.linalg.norm(seen, axis=2), 1e-30)
        is_envelope = (seen[..., _IS_REQUIRED] > 0).all(2) & (fit >= tuning.MIN_ENVELOPE_FIT)
        lone = (
            tuning.LONE_WEIGHT
            * left[:, None]
            * ((_CHARGES == tuning.LONE_CHARGE) & (seen[..., 0] == 0))
        )
        score = np.where(is_envelope, size * fit**4, lone) * isolated
        best = np.unravel_index(score.argmax(), score.shape)
        if score[best] <= min_score:
            break
        steps = _IS_ISOTOPE if is_envelope[best] else _STEPS == 0
        own, taken, charge = seen[best][steps], nearest[best][steps], int(_CHARGES[best[1]])
        monoisotopic = mz[taken] - _STEPS[steps] * ISOTOPE_DA / charge
        found.append(
            PrecursorGuess(float(np.average(monoisotopic, weights=own)), charge, score[best])
        )
        total += np.linalg.norm(own)
        left[taken[own > 0]] = 0
        min_score = max(min_score, tuning.MIN_ENVELOPE_SHARE * score[best])
    return [ion._replace(vote=float(ion.vote / total)) for ion in found]


def _pair_sums(fragments: Centroided) -> Floats:
    """Rising, of every two of the tallest peaks that are no isotopes of a taller one."""
    mz, intensity = fragments
    tallest = np.argsort(-intensity, kind="stable")[: tuning.PAIRED_PEAKS]
    steps = mz[tallest, None] - mz[tallest]
    kept = mz[tallest[~np.tril(abs(steps - ISOTOPE_DA) < tuning.ISOTOPE_SLACK_DA).any(1)]]
    return np.sort(np.add.outer(kept, kept)[np.triu_indices(len(kept), 1)])


def _from_pairs(sums_da: Floats, window: Window, tolerance_ppm: float) -> list[PrecursorGuess]:
    """At each charge, the precursor in the window that most pairs add up to, if enough do."""
    found = []
    for charge in tuning.PAIRED_CHARGES:
        low_da, high_da = (_sum_of_pair(mz, charge) for mz in window)
        inside = sums_da[(sums_da >= low_da) & (sums_da <= high_da)]
        pairs = _count_near(sums_da, inside, tolerance_ppm)
        if pairs.max(initial=0) >= tuning.MIN_PAIRS:
            mz = (inside[pairs.argmax()] + (charge - 2) * PROTON_DA) / charge
            found.append(PrecursorGuess(float(mz), charge, 0.0, is_from_ms1=False))
    return found


def _sum_of_pair(mz: float, charge: int) -> float:
    """Of singly charged b and y ions: the neutral mass and two protons."""
    return mz * charge - (charge - 2) * PROTON_DA


def _count_near(rising: Floats, values: Floats | float, tolerance_ppm: float) -> Ints:
    """A sum of two has about 0.7 of the relative error of one."""
    reach = 0.7e-6 * tolerance_ppm * values
    return np.asarray(rising.searchsorted(values + reach) - rising.searchsorted(values - reach))
