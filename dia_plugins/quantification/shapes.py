"""The area of an elution profile. A clear one is summed; a faint one leans on the usual shape."""

import numpy as np

from dia_plugins.arrays import Bools, Floats
from dia_plugins.compiled import compiled, dot, inlined
from dia_plugins.quantification.background import Cutouts

_EVEN_SNR = 50.0  # at which the sum and the fitted shape count alike
_CLEAR_SNR = 17.0  # a clearer peak tells no more of the shape
_WIDTH_SDS = np.linspace(-2.4, 2.4, 9)  # the widths that are tried
_WIDTHS = np.exp(0.25 * _WIDTH_SDS)  # the log of a peak's width has this SD between runs
_FINE = 2  # points of the usual shape for each point of a profile
_TINY = 1e-30


@compiled
def areas(
    cut: Cutouts, profile: Floats, variance: Floats, is_reference: Bools
) -> tuple[Floats, Floats]:
    """(peak,) in intensity x points, of (peak, point) profiles whose noise has this variance.

    Also the number of points whose noise each area has, which a fitted shape makes fewer.
    """
    peaks, pace = len(profile), cut.step_min / cut.step_min.mean()
    result, snr2, centre, weight = (
        np.empty(peaks),
        np.empty(peaks),
        np.empty(peaks),
        np.zeros(peaks),
    )
    for n in range(peaks):
        moment, energy = 0.0, _TINY
        for t, height in enumerate(profile[n]):
            moment, energy = moment + t * max(height, 0.0) ** 2, energy + max(height, 0.0) ** 2
        result[n], centre[n] = profile[n].sum(), moment / energy
        snr2[n] = dot(profile[n], profile[n]) / variance[n]
        if is_reference[n] and result[n] > 0:
            weight[n] = min(snr2[n], _CLEAR_SNR**2) / max(result[n], _TINY)
    usual = _usual_shape(profile, centre, pace, weight)
    usual_points = usual.sum() ** 2 / (_FINE * dot(usual, usual) + _TINY)
    noisy_points = np.empty(peaks)
    for n in range(peaks):
        inside = profile[n][: cut.points[n]]
        fitted = _fitted_area(usual, inside, centre[n], pace[n], variance[n])
        noisy_points[n] = len(inside)
        if np.isfinite(fitted):
            leaning = 1 / (1 + snr2[n] / _EVEN_SNR**2)
            result[n] += leaning * (fitted - result[n])
            noisy_points[n] += leaning * min(usual_points / pace[n] - len(inside), 0.0)
    return np.maximum(result, 0), noisy_points


@compiled
def _usual_shape(profile: Floats, centre: Floats, pace: Floats, weight: Floats) -> Floats:
    """The weighted sum of all profiles, with their centres at its middle."""
    peaks, points = profile.shape
    usual = np.zeros(2 * _FINE * points + 1)
    for n in range(peaks):
        own, step, share = profile[n], 1 / (_FINE * pace[n]), weight[n] / pace[n]
        for i in range(len(usual) if share else 0):
            at = centre[n] + (i - _FINE * points) * step
            if 0 <= at <= points - 1:
                usual[i] += share * _interpolate(own, at)
    return np.maximum(usual, 0)


@compiled
def _fitted_area(
    usual: Floats, profile: Floats, centre: float, pace: float, variance: float
) -> float:
    """The area of the usual shape, fitted in height; NaN if it has nothing within the profile.

    Each width counts by its posterior probability.
    """
    fitted, log_odds = np.empty(len(_WIDTHS)), np.empty(len(_WIDTHS))
    for k, width in enumerate(_WIDTHS):
        area, energy, product, step = 0.0, 0.0, 0.0, _FINE * pace / width
        for t in range(len(profile)):
            shape = _interpolate(usual, len(usual) // 2 + (t - centre) * step)
            area, energy, product = area + shape, energy + shape**2, product + shape * profile[t]
        if energy == 0:
            return np.nan
        height = product / (energy + _TINY)
        fitted[k], log_odds[k] = (
            height * area,
            (height**2 * energy / variance - _WIDTH_SDS[k] ** 2) / 2,
        )
    odds = np.exp(log_odds - log_odds.max())
    return dot(odds, fitted) / odds.sum()


@inlined
def _interpolate(values: Floats, at: float) -> float:
    """Linear, and level beyond the ends."""
    at = min(max(at, 0.0), len(values) - 1.0)
    left = min(int(at), len(values) - 2)
    return values[left] + (at - left) * (values[left + 1] - values[left])
