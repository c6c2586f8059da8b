"""Cross-validation: which rows each model is trained on, and which it scores."""

from typing import NamedTuple

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.scoring import tuning
from dia_plugins.scoring.features import FeatureTable
from dia_plugins.scoring.qvalues import q_values


class Folds(NamedTuple):
    """Three assignments of the families to four folds, which makes one split for each network.

    A row's score is the mean over the splits that held its family out, which steadies it.
    """

    families: Ints  # those of the training sample, rising
    fold: Ints  # (assignment, family); no assignments without cross-validation

    @classmethod
    def none(cls) -> "Folds":
        """One model that is trained on every row, and scores every row."""
        return cls(np.zeros(0, int), np.zeros((0, 0), int))

    @classmethod
    def draw(cls, table: FeatureTable, rng: np.random.Generator) -> "Folds":
        """Taking the families in the order of their decoy share gives every fold both kinds."""
        families, family = np.unique(table.family, return_inverse=True)
        decoy_share = np.bincount(family, table.is_decoy) / np.bincount(family)
        kind = np.ceil(decoy_share) + np.floor(decoy_share)
        orders = [
            np.lexsort((rng.random(len(kind)), kind))
            for _ in range(tuning.ENSEMBLE // tuning.FOLDS)
        ]
        return cls(families, np.argsort(orders) % tuning.FOLDS)

    def scored(self, family: Ints) -> Bools:
        """(split, row) A family outside the sample gets as many splits as any other."""
        if not len(self.fold):
            return np.ones((1, len(family)), bool)
        at = np.searchsorted(self.families, family).clip(max=len(self.families) - 1)
        fold = np.where(self.families[at] == family, self.fold[:, at], family % tuning.FOLDS)
        return (fold[:, None] == np.arange(tuning.FOLDS)[:, None]).reshape(
            tuning.ENSEMBLE, len(family)
        )

    def trained(self, family: Ints) -> Bools:
        """(split, row)"""
        return ~self.scored(family) if len(self.fold) else self.scored(family)


def sample_rows(table: FeatureTable, allowed: Bools, most: int, rng: np.random.Generator) -> Ints:
    """About `most` of the allowed rows, in whole measurements; the rarer kind is thinned less."""
    counts = np.bincount(table.is_decoy[allowed], minlength=2)
    share = (most / 2 / np.maximum(counts, 1))[table.is_decoy.astype(int)]
    draw = rng.random(table.measurement[-1] + 1)[table.measurement]
    return np.flatnonzero(allowed & (draw < share))


def close_calls(
    table: FeatureTable, scores: Floats, allowed: Bools, rng: np.random.Generator
) -> Ints:
    """What trees and networks are trained on: the chosen peaks of decoys and of likely targets.

    Most of those that plainly are noise are left out, so that the steps go to the close calls.
    """
    rows = table.choose(scores)
    rows = rows[allowed[rows]]
    null = scores[rows[table.is_decoy[rows]]]
    hard = scores[rows] >= (np.quantile(null, tuning.EASY_DECOYS) if len(null) else -np.inf)
    likely = table.is_decoy[rows] | (
        q_values(scores[rows], table.is_decoy[rows]) <= tuning.LIKELY_Q
    )
    return rows[likely & (hard | (rng.random(len(rows)) < tuning.EASY_KEPT))]
