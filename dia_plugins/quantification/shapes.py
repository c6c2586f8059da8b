"""The area of an elution profile. A clear one is summed; a faint one leans on the usual shape."""

import numpy as np
from scipy.ndimage import map_coordinates

from dia_plugins.arrays import Bools, Floats
from dia_plugins.quantification.background import Cutouts

_EVEN_SNR = 50.0  # at which the sum and the fitted shape count alike
_CLEAR_SNR = 17.0  # a clearer peak tells no more of the shape
_WIDTH_SD = 0.25  # of the log of a peak's width between runs
_WIDTH_STEPS = np.linspace(-2.4, 2.4, 9)[:, None, None]  # in those SDs
_TINY = 1e-30


def areas(cut: Cutouts, profile: Floats, variance: Floats, teaches: Bools) -> Floats:
    """(peak,) in intensity x points, of (peak, point) profiles whose noise has this variance."""
    summed, snr2 = profile.sum(1), (profile**2).sum(1) / variance
    weight = teaches * (summed > 0) * np.minimum(snr2, _CLEAR_SNR**2) / summed.clip(_TINY)
    shapes = _usual_shapes(cut, profile, weight) * cut.is_inside
    energy = (shapes**2).sum(2)
    height = (shapes * profile).sum(2) / (energy + _TINY)
    # Each width counts by its posterior probability.
    log_odds = (height**2 * energy / variance - _WIDTH_STEPS[..., 0] ** 2) / 2
    fitted = np.average(height * shapes.sum(2), 0, np.exp(log_odds - log_odds.max(0)))
    lean = energy.all(0) / (1 + snr2 / _EVEN_SNR**2)
    return np.maximum(lean * fitted + (1 - lean) * summed, 0)


def _usual_shapes(cut: Cutouts, profile: Floats, weight: Floats) -> Floats:
    """(width, peak, point) the weighted sum of all profiles, laid on each one's centre."""
    (peaks, points), energy = profile.shape, np.maximum(profile, 0) ** 2
    centre = (energy @ np.arange(points) / (energy.sum(1) + _TINY))[:, None]
    pace, offsets = cut.step_min / cut.step_min.mean(), np.arange(-points, points + 0.1, 0.5)
    at = np.broadcast_arrays(np.arange(peaks)[:, None], centre + offsets / pace[:, None])
    usual = np.maximum(weight / pace @ map_coordinates(profile, at, order=1), 0)
    stretch = pace[:, None] / np.exp(_WIDTH_SD * _WIDTH_STEPS)
    return np.interp((np.arange(points) - centre) * stretch, offsets, usual)
