"""Fit one precursor's peaks as: signal = the fragment's share x the run's elution profile.

The shares are common to all runs. A point counts by the inverse of its variance, which has three
parts: the background's, that of counting ions, and how far the fragment's share strays from run
to run (after QuantUMS, Kistner et al. 2023). Interference only adds, so a point far above the fit
loses its weight and one below it does not.
"""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats
from dia_plugins.compiled import finite_median
from dia_plugins.quantification.background import Cutouts
from dia_plugins.quantification.shapes import areas

_ROUNDS = 3
_OUTLIER_SDS = 3.0  # a point this far above the fit keeps half of its weight
_LEAST_SHARE = 1e-3
# Until the runs say more, a share s strays by this x sqrt(s). That makes the fit a plain sum.
_USUAL_STRAY = 0.08
_USUAL_STRAY_RUNS = 10  # the evidence that this stands for
_TINY = 1e-30


class Fit(NamedTuple):
    amount: Floats  # (peak,) in intensity x points
    fragments: Floats  # (peak, fragment) each one's part of it, without interference; NaN if absent
    correlation: Floats  # (peak, fragment) with the elution profile


class _Spectrum(NamedTuple):
    share: Floats  # (fragment,) with a sum of 1
    stray: Floats  # (fragment,) the variance of the share between runs


def fit_peaks(cut: Cutouts, is_usable: Bools) -> Fit:
    """The usable peaks, or all if there are none, show the spectrum and the shape."""
    teaches = is_usable if is_usable.any() else ~is_usable
    spectrum = _first_spectrum(cut, teaches)
    profile = _median(cut.signal / spectrum.share[:, None], cut.is_measured[..., None], axis=1)
    for left in reversed(range(_ROUNDS)):
        trust, weight = _weights(cut, spectrum, profile, teaches)
        share = spectrum.share[:, None]
        profile = (weight * share * cut.signal).sum(1) / ((weight * share**2).sum(1) + _TINY)
        if left:
            spectrum, scale = _learn_spectrum(cut, spectrum, profile, trust, teaches)
            profile *= scale
    variance = 1 / (cut.is_measured * spectrum.share**2 / cut.variance).sum(1)
    amount = areas(cut, profile, variance, teaches)
    parts = (trust * cut.signal + (1 - trust) * share * profile[:, None]).sum(2).clip(_TINY)
    parts *= (amount / parts.sum(1))[:, None]
    return Fit(amount, np.where(cut.is_measured, parts, np.nan), _correlations(cut, profile))


def _first_spectrum(cut: Cutouts, teaches: Bools) -> _Spectrum:
    sums = cut.signal[teaches].sum(2).clip(_TINY)
    share = _median(sums / sums.sum(1, keepdims=True), cut.is_measured[teaches], axis=0)
    share = share.clip(_LEAST_SHARE) / share.clip(_LEAST_SHARE).sum()
    return _Spectrum(share, _USUAL_STRAY**2 * share)


def _weights(
    cut: Cutouts, spectrum: _Spectrum, profile: Floats, teaches: Bools
) -> tuple[Floats, Floats]:
    """(peak, fragment, point) from 0 to 1, how free of interference; and the weight in the fit."""
    height, share = np.maximum(profile, 0)[:, None], spectrum.share[:, None]
    excess, apex = cut.signal - share * profile[:, None], height.max(2, keepdims=True)
    ion = _ion_size(cut, spectrum, height[:, 0], excess, teaches)
    noise = cut.variance[..., None] + ion * share * height
    # By the usual stray, or a fragment's own interference would excuse it. One ion is no outlier.
    allowed = _OUTLIER_SDS**2 * (noise + _USUAL_STRAY**2 * share * apex * height) + ion**2
    trust = cut.is_measured[..., None] / (1 + (np.maximum(excess, 0) ** 2 / allowed) ** 2)
    return trust, trust / (noise + spectrum.stray[:, None] * apex * height)


def _ion_size(
    cut: Cutouts, spectrum: _Spectrum, height: Floats, excess: Floats, teaches: Bools
) -> float:
    """The variance per unit of signal. It shows from point to point, where interference is smooth.

    Without it the spikes of a faint peak, which are single ions, would pass for interference.
    """
    jitter = (np.diff(excess) ** 2 / 2 - cut.variance[..., None]) * cut.is_inside[:, None, 1:]
    counted = (np.maximum(jitter.sum(2), 0) * cut.is_measured).sum(1)
    unfitted = 1 - (spectrum.share**2).sum()
    return finite_median((counted / (unfitted * height.sum(1) + 1e-9))[teaches])


def _learn_spectrum(
    cut: Cutouts, spectrum: _Spectrum, profile: Floats, trust: Floats, teaches: Bools
) -> tuple[_Spectrum, float]:
    """Also returns the factor that keeps the profile on the scale of the new shares."""
    height, counts = np.maximum(profile, 0)[:, None], teaches[:, None] * cut.is_measured

    energy, clean_energy = (height**2).sum(2) + _TINY, (trust * height**2).sum(2) + _TINY
    raw, error = (height * cut.signal).sum(2) / energy, cut.variance / energy
    clean = (trust * height * cut.signal).sum(2) / clean_energy
    weight = counts * clean_energy / energy / (error + spectrum.stray) + _TINY**2
    share = np.average(clean, 0, weight).clip(_LEAST_SHARE)
    evidence = counts * spectrum.stray / (error + spectrum.stray)
    seen = (evidence * np.maximum((raw - share) ** 2 - error, 0)).sum(0)
    usual = _USUAL_STRAY_RUNS * _USUAL_STRAY**2 * share
    stray = (usual + seen) / (_USUAL_STRAY_RUNS + evidence.sum(0))
    return _Spectrum(share / share.sum(), stray), float(share.sum())


def _correlations(cut: Cutouts, profile: Floats) -> Floats:
    inside = cut.is_inside[:, None]
    own, common = (
        (values - values.sum(2, keepdims=True) / inside.sum(2, keepdims=True)) * inside
        for values in (cut.signal, profile[:, None])
    )
    return (own * common).sum(2) / np.sqrt((own**2).sum(2) * (common**2).sum(2) + _TINY)


def _median(values: Floats, counts: Bools, axis: int) -> Floats:
    """Of the values that count; 0 where there are none."""
    if counts.all():
        return np.median(values, axis)
    nothing = np.where(counts.any(axis, keepdims=True), np.nan, 0)
    return np.nanmedian(np.where(counts, values, nothing), axis)
