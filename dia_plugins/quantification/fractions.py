"""The files of a replicate: which fraction each holds, and their sum."""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.quantification import tuning

_TINY = 1e-300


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
        first_alike = (own @ own.T + np.eye(len(runs)) > tuning.SAME_SAMPLE).argmax(1)
        distinct, repeat_of = np.unique(first_alike, return_inverse=True)
        likeness = own[distinct] @ known.T / np.maximum(np.linalg.norm(known, axis=1), 1e-30)
        rows, columns = linear_sum_assignment(likeness, maximize=True)
        least = tuning.SAME_FRACTION if len(distinct) > 1 else tuning.WHOLE_IS_FRACTION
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


class Fractions(NamedTuple):
    """Every field has one value per run."""

    replicate: Ints
    fraction: Ints
    has_signal: Bools

    def summed(self, values: Floats) -> Floats:
        """(row, replicate) from (row, run): the sum of its fractions, each the mean of its repeats.

        NaN counts for nothing, and stays where a replicate has nothing else.
        """
        totals = self._by_fraction(values)
        return np.where(np.isnan(totals).all(1), np.nan, np.nansum(totals, 1)).T

    def completed(self, values: Floats) -> Floats:
        """As `summed`, but a replicate that lacks a fraction is compared over those that it has.

        Its sum is divided by the share that they hold in the whole replicates, or else in all.
        """
        totals, sums = np.nan_to_num(self._by_fraction(values)), self.summed(values)
        has = np.zeros(totals.shape[:2], bool)
        has[self.replicate[self.has_signal], self.fraction[self.has_signal]] = True
        has &= has[has.sum(1) > 1].any(0)  # a sample in one piece is no fraction of the others
        is_whole = has.sum(1) == has.any(0).sum()
        known = has & (is_whole[:, None] if is_whole.any() else True)
        usual = np.einsum("sf,sfr->rf", known, totals) / np.maximum(known.sum(0), 1)
        share = usual @ has.T / np.maximum(usual.sum(1, keepdims=True), _TINY)
        share = np.where(is_whole | ~has.any(1), 1, share)
        return sums / np.where(share >= tuning.LEAST_SHARE, share, np.nan)

    def _by_fraction(self, values: Floats) -> Floats:
        """(replicate, fraction, row)"""
        shape = self.replicate.max() + 1, self.fraction.max() + 1, len(values)
        totals, counts = np.zeros((2, *shape))
        np.add.at(totals, (self.replicate, self.fraction), np.nan_to_num(values.T))
        np.add.at(counts, (self.replicate, self.fraction), ~np.isnan(values.T))
        return totals / np.where(counts > 0, counts, np.nan)
