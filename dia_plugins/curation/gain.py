"""Whether dropping a transition improves the quantity.

With a transition of relative size s, a sum K whose variance is V has the squared relative error

    (V + D^2) / ((1 + s) K)^2        against V / K^2 without it,

where D is the part of the transition that does not follow K, by its area or by its shape.
"""

import numpy as np

from dia_plugins.arrays import Bools, Floats
from dia_plugins.chromatograms.subscores import PeakSet
from dia_plugins.compiled import compiled

_WORTHWHILE = 0.03  # the least error that a transition must add
# Of a clean transition's area. Its shape differs too, as transitions are measured in turn.
_USUAL_SCATTER, _USUAL_MISFIT = 0.05, 0.05
_MAX_ERROR = 0.25  # the most that one observation counts


def harms_quantity(height: Floats, peaks: PeakSet, variance: Floats, kept: Bools) -> Bools:
    """(member,) whether each would make the sum of the `kept` members worse.

    `variance` is that of each (member, observation) area.
    """
    area, misfit = _areas_and_misfits(height, peaks, kept)
    variance = variance + (_USUAL_SCATTER * area) ** 2
    misfit = np.maximum(misfit - _USUAL_MISFIT * area, 0)
    total, of_total = np.maximum(area[kept].sum(0), 1e-30), variance[kept].sum(0)
    size = np.median(area / total, 1)[:, None]
    astray = np.maximum((area - size * total) ** 2, misfit**2 + variance)
    astray = np.maximum(astray - size**2 * of_total, 0)
    added = ((of_total + astray) / (1 + size) ** 2 - of_total) / total**2
    return added.clip(-(_MAX_ERROR**2), _MAX_ERROR**2).mean(1) > _WORTHWHILE**2


@compiled
def _areas_and_misfits(height: Floats, peaks: PeakSet, kept: Bools) -> tuple[Floats, Floats]:
    """(member, observation) A misfit is the area that lies outside the shape of the kept sum."""
    zones, runs, labels, pool = peaks
    area, misfit = np.zeros((len(pool), len(runs))), np.zeros((len(pool), len(runs)))
    for r in range(len(runs)):
        start, end = zones[runs[r], labels[r]]
        traces, shape = height[runs[r], labels[r]], np.zeros(end - start + 1)
        for j in pool[kept]:
            shape += traces[j, start : end + 1]
        shape /= max(shape.sum(), 1e-30)
        for i, j in enumerate(pool):
            area[i, r] = traces[j, start : end + 1].sum()
            for t in range(len(shape)):
                misfit[i, r] += abs(traces[j, start + t] - area[i, r] * shape[t]) / 2
    return area, misfit
