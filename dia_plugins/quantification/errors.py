"""The standard error of a quantity: from its noise, and from how far its fragments disagree."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Floats
from dia_plugins.compiled import compiled, inlined
from dia_plugins.quantification.background import Cutouts

_PRIOR_FRAGMENTS = 2  # the noise counts as much as the disagreement of so many
_MISJUDGED = 0.1  # of the signal that was taken for interference
_FLOOR = 0.02  # of the quantity: boundaries and the spacing of scans


class Estimates(NamedTuple):
    """What was fitted to one precursor's peaks, in intensity x points."""

    amount: Floats  # (peak,)
    noisy_points: Floats  # (peak,) how many points' noise is in it
    sums: Floats  # (peak, fragment) without interference
    share: Floats  # (fragment,)
    ion_size: float  # the variance per unit of signal


@compiled
def standard_errors(cut: Cutouts, fit: Estimates) -> Floats:
    """(peak,) Each fragment, divided by its share, is an estimate of the amount. Where those
    scatter more than background and counting explain, the error rises with their scatter."""
    errors = np.empty(len(fit.amount))
    for n, amount in enumerate(fit.amount):
        precision = shares = scatter = removed = count = 0.0
        # The level of the background is itself an estimate, from flanks of twice the points.
        points = fit.noisy_points[n] * (1 + fit.noisy_points[n] / (2 * cut.points[n]))
        for j, share in enumerate(fit.share):
            if cut.is_measured[n, j]:
                background = max(cut.variance[n, j], cut.noise[n, j] ** 2) * points
                precision += share**2 / (background + fit.ion_size * share * amount)
                scatter += (fit.sums[n, j] - share * amount) ** 2 / share
                removed += max(cut.signal[n, j].sum() - fit.sums[n, j], 0.0)
                shares, count = shares + share, count + 1
        # One trace has nothing to disagree with, but shows its noise in how ragged it is.
        of_noise = max(1 / precision, _raggedness(cut, n) if len(fit.share) == 1 else 0.0)
        pooled = (_PRIOR_FRAGMENTS * of_noise + scatter / shares) / (_PRIOR_FRAGMENTS + count - 1)
        variance = max(of_noise, pooled) + (_MISJUDGED * removed) ** 2 + (_FLOOR * amount) ** 2
        errors[n] = np.sqrt(variance)
    return errors


@inlined
def _raggedness(cut: Cutouts, peak: int) -> float:
    """The summed variance of the points, by third differences, to which a peak adds little."""
    trace, squares = cut.signal[peak, 0], 0.0
    for t in range(cut.points[peak] - 3):
        squares += (trace[t] - 3 * trace[t + 1] + 3 * trace[t + 2] - trace[t + 3]) ** 2
    return squares / 20
