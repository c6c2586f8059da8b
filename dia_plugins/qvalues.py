"""q-values from targets and decoys."""

import numpy as np

from dia_plugins.arrays import Bools, Floats


def q_values(scores: Floats, is_decoy: Bools) -> Floats:
    """The least false discovery rate at which each score is accepted; higher scores are better.

        FDR(s) = (decoys at or above s + 1) / (targets at or above s) x (all targets / all decoys)

    The added decoy keeps small studies honest, and the last factor allows for unequal numbers.
    Tied scores share a value. NaN scores take no part; without both kinds all values are NaN.
    """
    result = np.full(len(scores), np.nan)
    scored = ~np.isnan(scores)
    decoy = is_decoy[scored]
    if decoy.all() or not decoy.any():
        return result
    _, rank = np.unique(-scores[scored], return_inverse=True)
    decoys, targets = np.bincount(rank, decoy).cumsum(), np.bincount(rank, ~decoy).cumsum()
    rate = np.where(
        targets > 0, (decoys + 1) / np.maximum(targets, 1) * targets[-1] / decoys[-1], 1
    )
    result[scored] = np.minimum.accumulate(np.minimum(rate, 1)[::-1])[::-1][rank]
    return result
