"""The area of an elution profile. A clear one is summed; a faint one leans on the usual shape."""

import numpy as np

from dia_plugins.arrays import Bools, Floats
from dia_plugins.compiled import compiled, inlined
from dia_plugins.quantification.background import Cutouts

_EVEN_SNR = 50.0  # at which the sum and the fitted shape count alike
_CLEAR_SNR = 17.0  # a clearer peak tells no more of the shape
_WIDTH_SDS = np.linspace(-2.4, 2.4, 9)[:, None]  # the widths that are tried
_WIDTHS = np.exp(0.25 * _WIDTH_SDS[:, 0])  # the log of a peak's width has this SD between runs
_FINE = 2  # points of the usual shape for each point of a profile
_TINY = 1e-30


def areas(cut: Cutouts, profile: Floats, variance: Floats, is_reference: Bools) -> Floats:
    """(peak,) in intensity x points, of (peak, point) profiles whose noise has this variance."""
    summed, snr2 = profile.sum(1), (profile**2).sum(1) / variance
    weight = is_reference * (summed > 0) * np.minimum(snr2, _CLEAR_SNR**2) / np.fmax(summed, _TINY)
    positive = np.maximum(profile, 0) ** 2
    centre = positive @ np.arange(profile.shape[1]) / (positive.sum(1) + _TINY)
    pace = cut.step_min / cut.step_min.mean()
    usual = _usual_shape(profile, centre, pace, weight)
    shape_area, energy, product = _lay_shape(usual, profile, cut.is_inside, centre, pace)
    height = product / (energy + _TINY)
    # Each width counts by its posterior probability.
    log_odds = (height**2 * energy / variance - _WIDTH_SDS**2) / 2
    odds = np.exp(log_odds - log_odds.max(0))
    fitted = (odds * height * shape_area).sum(0) / odds.sum(0)
    lean = energy.all(0) / (1 + snr2 / _EVEN_SNR**2)
    return np.maximum(lean * fitted + (1 - lean) * summed, 0)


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
def _lay_shape(
    usual: Floats, profile: Floats, is_inside: Bools, centre: Floats, pace: Floats
) -> tuple[Floats, Floats, Floats]:
    """(width, peak) sums inside the boundaries of the shape, its square, and shape x profile."""
    size, middle = (len(_WIDTHS), len(profile)), len(usual) // 2
    areas, energies, products = np.empty(size), np.empty(size), np.empty(size)
    for n in range(len(profile)):
        points = is_inside[n].sum()
        for k, width in enumerate(_WIDTHS):
            area, energy, product, step = 0.0, 0.0, 0.0, _FINE * pace[n] / width
            for t in range(points):
                shape = _interpolate(usual, middle + (t - centre[n]) * step)
                area, energy = area + shape, energy + shape * shape
                product += shape * profile[n, t]
            areas[k, n], energies[k, n], products[k, n] = area, energy, product
    return areas, energies, products


@inlined
def _interpolate(values: Floats, at: float) -> float:
    """Linear, and level beyond the ends."""
    at = min(max(at, 0.0), len(values) - 1.0)
    left = min(int(at), len(values) - 2)
    return values[left] + (at - left) * (values[left + 1] - values[left])
