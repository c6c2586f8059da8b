"""Which rows each model learns from, and which it scores."""

from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.qvalues import q_values
from dia_plugins.scoring.networks import ENSEMBLE
from dia_plugins.scoring.table import FeatureTable

_FOLDS = 4
_MAX_LINEAR_ROWS = 15_000
_LIKELY_Q = 0.3
_EASY_DECOYS, _EASY_KEPT = 0.6, 0.15


class Split(NamedTuple):
    trains: Bools  # (row,)
    scores: Bools  # (row,)


def deal_splits(table: FeatureTable, rng: np.random.Generator, cross_validate: bool) -> list[Split]:
    """Three different deals into four folds, so one split per network. Averaging them steadies."""
    if not cross_validate:
        return [Split(*np.ones((2, len(table)), bool))]
    family = np.unique(table.family, return_inverse=True)[1]
    decoy_share = np.bincount(family, table.is_decoy) / np.bincount(family)
    splits = []
    for _ in range(ENSEMBLE // _FOLDS):
        # Dealing in order of decoy share gives every fold both kinds.
        order = np.lexsort(
            (rng.random(len(decoy_share)), np.ceil(decoy_share) + np.floor(decoy_share))
        )
        fold = (np.argsort(order) % _FOLDS)[family]
        splits += [Split(fold != k, fold == k) for k in range(_FOLDS)]
    return splits


def linear_lesson(table: FeatureTable, allowed: Bools, rng: np.random.Generator) -> Ints:
    """Whole measurements, as many as a linear fit needs; the rarer kind is thinned less."""
    counts = np.bincount(table.is_decoy[allowed], minlength=2)
    share = (_MAX_LINEAR_ROWS / 2 / np.maximum(counts, 1))[table.is_decoy.astype(int)]
    draw = rng.random(table.measurement[-1] + 1)[table.measurement]
    return np.flatnonzero(allowed & (draw < share))


def network_lesson(
    table: FeatureTable, scores: Floats, allowed: Bools, rng: np.random.Generator
) -> Ints:
    """A network's training rows: the chosen peaks of decoys and of likely targets.

    Most of those that plainly are noise are left out, so that the steps go to the close calls.
    """
    rows = table.choose(scores)
    rows = rows[allowed[rows]]
    null = scores[rows[table.is_decoy[rows]]]
    hard = scores[rows] >= (np.quantile(null, _EASY_DECOYS) if len(null) else -np.inf)
    likely = table.is_decoy[rows] | (q_values(scores[rows], table.is_decoy[rows]) <= _LIKELY_Q)
    return rows[likely & (hard | (rng.random(len(rows)) < _EASY_KEPT))]
