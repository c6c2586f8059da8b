"""Fragments that cannot tell the isotope labels of an analyte apart."""

from itertools import combinations

import numpy as np

from dia_plugins.arrays import Bools
from dia_plugins.traces import Traces

_SAME_MZ = 1e-4


def shared_between_labels(traces: Traces, *, by_mz_alone: bool = False) -> Bools:
    """(transition,) fragments with the same m/z in two labels.

    They only mix if both precursors fall in one isolation window. No report says so, but the
    two traces are then the same extraction, which SRM and PRM never give.
    """
    shared = np.zeros(len(traces.ions), bool)
    for one, other in combinations(range(len(traces.is_heavy)), 2):
        for j in np.flatnonzero(abs(traces.product_mz[one] - traces.product_mz[other]) < _SAME_MZ):
            first, second = traces.intensities[:, one, j], traces.intensities[:, other, j]
            shared[j] |= by_mz_alone or abs(first - second).sum() < 0.05 * (first + second).sum()
    return shared
