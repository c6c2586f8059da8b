"""The files of a replicate: which fraction each holds, and their sum."""

import numpy as np
from scipy.optimize import linear_sum_assignment

from dia_plugins.arrays import Floats, Ints

# Cosines between the square roots of two runs' areas
_SAME_SAMPLE = 0.9  # above this, two files of a replicate are repeat injections
_SAME_FRACTION = 0.3
_WHOLE_IS_FRACTION = 0.7  # a replicate's only file must be this like a fraction to be one


def match_fractions(quantity: Floats, replicate: Ints) -> Ints:
    """(run,) from (run, precursor) quantities, which are 0 where nothing was found.

    The replicate with the most files numbers the fractions. Each other one is matched with the
    runs so far, one to one. The only files that match no fraction are one more, as whole samples.
    """
    profiles = np.sqrt(quantity)
    profiles /= np.maximum(np.linalg.norm(profiles, axis=1, keepdims=True), 1e-30)
    fraction, sizes, known = np.full(len(replicate), -1), np.bincount(replicate), profiles[:0]
    for number in np.argsort(-sizes, kind="stable"):
        runs = np.flatnonzero(replicate == number)
        own = profiles[runs]
        first_alike = (own @ own.T + np.eye(len(runs)) > _SAME_SAMPLE).argmax(1)
        distinct, repeat_of = np.unique(first_alike, return_inverse=True)
        likeness = own[distinct] @ known.T / np.maximum(np.linalg.norm(known, axis=1), 1e-30)
        rows, columns = linear_sum_assignment(likeness, maximize=True)
        least = _SAME_FRACTION if len(distinct) > 1 else _WHOLE_IS_FRACTION
        # An empty run is like nothing, and takes the fraction that is left over.
        fits = (likeness[rows, columns] > least) | ~own[distinct][rows].any(1)
        found = np.full(len(distinct), -1)
        found[rows[fits]] = columns[fits]
        if len(distinct) > 1:
            found[found < 0] = len(known) + np.arange((found < 0).sum())
            known = np.pad(known, ((0, max(found.max() + 1 - len(known), 0)), (0, 0)))
            known[found] += own[distinct]
        fraction[runs] = found[repeat_of]
    return np.where(fraction < 0, len(known), fraction)


def sum_fractions(values: Floats, replicate: Ints, fraction: Ints) -> Floats:
    """(row, replicate) from (row, run): the sum of its fractions, each the mean of its repeats.

    NaN counts for nothing, and stays where a replicate has nothing else.
    """
    (owner, _), repeat_of = np.unique([replicate, fraction], axis=1, return_inverse=True)
    totals, counts = np.zeros((2, len(owner), len(values)))
    np.add.at(totals, repeat_of.ravel(), np.nan_to_num(values.T))
    np.add.at(counts, repeat_of.ravel(), ~np.isnan(values.T))
    starts = np.flatnonzero(np.diff(owner, prepend=-1))
    sums = np.add.reduceat(totals / np.maximum(counts, 1), starts)
    return np.where(np.add.reduceat(counts, starts) > 0, sums, np.nan).T
