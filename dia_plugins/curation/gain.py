"""Whether dropping a transition improves the quantity.

With a transition of relative size s, a sum K whose variance is V has the squared relative error

    (V + D^2) / ((1 + s) K)^2        against V / K^2 without it,

where D is the part of the transition that does not follow K, by its area or by its shape.
"""

import numpy as np

from dia_plugins.arrays import Bools, Floats
from dia_plugins.chromatograms.observations import PeakSet
from dia_plugins.compiled import compiled, median_of_finite

_WORTHWHILE = 0.03  # the least error that a transition must add
# Of a clean transition's area. Its shape differs too, as transitions are measured in turn.
_USUAL_SCATTER, _USUAL_MISFIT = 0.05, 0.05
_MAX_ERROR = 0.25  # the most that one observation counts


@compiled
def harms_quantity(height: Floats, peaks: PeakSet, variance: Floats, kept: Bools) -> Bools:
    """(member,) whether each would make the sum of the `kept` members worse.

    `variance` is that of each (member, observation) area.
    """
    area, misfit = _areas_and_misfits(height, peaks, kept)
    members, count = area.shape
    total, of_total = np.full(count, 1e-30), np.zeros(count)
    for i in range(members):
        for r in range(count if kept[i] else 0):
            total[r] += area[i, r]
            of_total[r] += variance[i, r] + (_USUAL_SCATTER * area[i, r]) ** 2
    harms, sizes = np.empty(members, np.bool_), np.empty(count)
    for i in range(members):
        for r in range(count):
            sizes[r] = area[i, r] / total[r]
        size, added = median_of_finite(sizes), 0.0
        for r in range(count):
            by_shape = max(misfit[i, r] - _USUAL_MISFIT * area[i, r], 0.0) ** 2
            noise = variance[i, r] + (_USUAL_SCATTER * area[i, r]) ** 2
            astray = max((area[i, r] - size * total[r]) ** 2, by_shape + noise)
            astray = max(astray - size**2 * of_total[r], 0.0)
            change = ((of_total[r] + astray) / (1 + size) ** 2 - of_total[r]) / total[r] ** 2
            added += min(max(change, -(_MAX_ERROR**2)), _MAX_ERROR**2)
        harms[i] = added / count > _WORTHWHILE**2
    return harms


@compiled
def _areas_and_misfits(height: Floats, peaks: PeakSet, kept: Bools) -> tuple[Floats, Floats]:
    """(member, observation) A misfit is the area that lies outside the shape of the kept sum."""
    zones, runs, labels, pool = peaks
    area, misfit = np.zeros((len(pool), len(runs))), np.zeros((len(pool), len(runs)))
    for r in range(len(runs)):
        start, stop = zones[runs[r], labels[r], 0], zones[runs[r], labels[r], 1] + 1
        traces, shape, total = height[runs[r], labels[r]], np.zeros(stop - start), 1e-30
        for i, j in enumerate(pool):
            area[i, r] = traces[j][start:stop].sum()
            for t in range(len(shape) if kept[i] else 0):
                shape[t], total = shape[t] + traces[j, start + t], total + traces[j, start + t]
        for i, j in enumerate(pool):
            for t in range(len(shape)):
                misfit[i, r] += abs(traces[j, start + t] - area[i, r] / total * shape[t]) / 2
    return area, misfit
