"""Which rows each model learns from, and which it scores."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.confidence.qvalues import q_values
from dia_plugins.scoring.linear import linear_score
from dia_plugins.scoring.model import Scaling
from dia_plugins.scoring.networks import ENSEMBLE, Networks
from dia_plugins.scoring.table import FeatureTable

_FOLDS = 4
_MAX_TRAINING_ROWS, _MAX_LINEAR_ROWS = 250_000, 15_000
_ROWS_PER_PASS = 50_000
_LIKELY_Q = 0.3
_EASY_DECOYS, _EASY_KEPT = 0.6, 0.15

Scale = Callable[[Ints], Floats]  # the scaled features of some rows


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


def training_rows(table: FeatureTable, rng: np.random.Generator) -> Ints:
    """The searched rows, or those of so many measurements that more would teach nothing new."""
    if table.is_searched.sum() <= _MAX_TRAINING_ROWS:
        return np.flatnonzero(table.is_searched)
    return _draw(table, table.is_searched, _MAX_TRAINING_ROWS, rng)


def linear_lesson(table: FeatureTable, allowed: Bools, rng: np.random.Generator) -> Ints:
    return _draw(table, allowed, _MAX_LINEAR_ROWS, rng)


def _draw(table: FeatureTable, allowed: Bools, most: int, rng: np.random.Generator) -> Ints:
    """Whole measurements; the rarer kind is thinned less."""
    counts = np.bincount(table.is_decoy[allowed], minlength=2)
    share = (most / 2 / np.maximum(counts, 1))[table.is_decoy.astype(int)]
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


def linear_scores(scale: Scale, weights: Sequence[Floats], splits: Sequence[Split]) -> Floats:
    """(2, row) the run and study scores, each the mean over the splits that may score the row."""
    total = np.zeros((2, len(splits[0].scores)))
    for rows in _passes(total.shape[1]):
        scaled = scale(rows)
        for pair, split in zip(weights, splits, strict=True):
            total[:, rows] += [linear_score(scaled, own) * split.scores[rows] for own in pair]
    return total / sum(split.scores for split in splits)


def network_scores(
    scale: Scale, scaling: Scaling, networks: Networks, splits: Sequence[Split]
) -> Floats:
    """The mean log odds of the networks that may score each row. They take the splits in turn."""
    odds, votes = np.zeros((2, len(splits[0].scores)))
    for part in _passes(len(odds)):
        scaled = scaling.of_own_run(scale(part))
        for number in range(len(networks)):
            own = splits[number % len(splits)].scores[part]
            odds[part[own]] += networks[number : number + 1].log_odds(scaled[own])
            votes[part] += own
    return odds / votes


def _passes(count: int) -> list[Ints]:
    return np.array_split(np.arange(count), count // _ROWS_PER_PASS + 1)
