"""Score candidate peaks and choose one per measurement, with what the data can train.

No row is scored by a model that saw its family's labels, unless cross-validation is turned off.
The amount of data decides the kind of classifier. The number of targets that it finds never does:
the best of several scores owes part of its lead to false targets.

Every classifier gives two scores. The study score has all features, and chooses the peak. The run
score lacks those that compare with other runs: a peptide that is sure there marks a place and a
spectrum at which noise would look good, and no decoy has that help.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.confidence.qvalues import group_q_values
from dia_plugins.scoring.features import Feature, of_own_run
from dia_plugins.scoring.folds import (
    Split,
    deal_splits,
    linear_lesson,
    linear_scores,
    network_lesson,
    network_scores,
    training_rows,
)
from dia_plugins.scoring.linear import linear_score, train_linear
from dia_plugins.scoring.model import Model, Scaling
from dia_plugins.scoring.networks import ENSEMBLE, train_networks
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable

_MIN_FAMILIES = 20  # of targets and of decoys, for any training
_MIN_NETWORK_DECOYS = 1000  # measurements; see benchmarks/classifiers.py
_MIN_NETWORK_FAMILIES = 200
_NETWORK_SHARE = 2 / 3  # of the run score; the linear third steadies it where decoys are few
_MAX_MISSING_GAP = 0.2

# Given the chosen rows and their scores, which of them only borrow another's signal
FindBorrowers = Callable[[Ints, Floats], Bools]


@dataclass(frozen=True)
class Classification:
    classifier: str
    model: Model  # the one that gave the scores; with cross-validation, all folds' together
    scores: Floats  # (row,) run scores: the chosen decoys have a mean of 0 and an SD of 1
    agreement: Floats  # (row,) what the study score adds to those
    chosen: Ints  # the best searched row of each measurement that has one
    borrows: Bools  # (chosen,)
    found: dict[str, int]  # targets at the FDR, by this classifier and the simpler ones
    lopsided: tuple[str, ...] = ()  # features left out since only targets or decoys have them


class _Scores(NamedTuple):
    """A model, and what it makes of every row."""

    model: Model
    linear: Floats  # (2, row) the run score and the study score
    log_odds: Floats | float = 0.0

    @property
    def of_run(self) -> Floats:
        return self.model.mix[0] * self.linear[0] + self.model.mix[1] * self.log_odds


def classify(
    table: FeatureTable,
    settings: ScoringSettings,
    model: Model | None = None,
    find_borrowers: FindBorrowers | None = None,
) -> Classification:
    """With a `model`, apply it and train nothing."""

    def borrowers(rows: Ints, scores: Floats) -> Bools:
        return find_borrowers(rows, scores[rows]) if find_borrowers else np.zeros(len(rows), bool)

    features, lopsided = usable_features(table)
    if model:
        known = np.array([name not in lopsided for name in model.scaling.names])
        scaling = replace(model.scaling, levels=model.scaling.levels * known[:, None])
        steps = {"saved model": _apply(table, replace(model, scaling=scaling))}
    else:
        steps = {"fixed": _apply(table, Model.fixed(features))}
        if settings.classifier != "fixed" and _can_train(table, features):
            steps |= _train(
                table, Scaling.fit(table, features), steps["fixed"], settings, borrowers
            )
    name, used = list(steps.items())[-1]
    chosen = table.choose(used.linear[1])
    standard = partial(_standardised, null=chosen[table.is_decoy[chosen]])
    return Classification(
        name,
        used.model,
        # Rounded as in the tables, so that a threshold read from them gives the same counts.
        standard(used.of_run).round(6),
        standard(used.linear[1]) - standard(used.linear[0]),
        chosen,
        borrowers(chosen, used.linear[1]),
        {step: _found(table, scores, settings.fdr) for step, scores in steps.items()},
        lopsided,
    )


def usable_features(table: FeatureTable) -> tuple[tuple[Feature, ...], tuple[str, ...]]:
    """Those that vary; and those that would give the label away by being absent from one kind."""
    usable, lopsided = [], []
    kinds = [table.is_searched & kind for kind in (table.is_decoy, ~table.is_decoy)]
    for feature, values in zip(table.features, table.values.T, strict=True):
        known = np.isfinite(values) & table.is_searched
        shares = [known[kind].mean() for kind in kinds if kind.any()]
        if max(shares, default=0) - min(shares, default=0) > _MAX_MISSING_GAP:
            lopsided.append(feature.name)
        elif known.any() and np.ptp(values[known]) > 0:
            usable.append(feature)
    return tuple(usable), tuple(lopsided)


def _families(table: FeatureTable) -> int:
    """Of targets or of decoys, whichever are fewer."""
    kinds = (table.is_searched & kind for kind in (table.is_decoy, ~table.is_decoy))
    return min(len(np.unique(table.family[kind])) for kind in kinds)


def _can_train(table: FeatureTable, features: tuple[Feature, ...]) -> bool:
    return _families(table) >= _MIN_FAMILIES and any(of_own_run(features))


def _apply(table: FeatureTable, model: Model) -> _Scores:
    everywhere = [Split(*np.ones((2, len(table)), bool))]
    scale = partial(_scaled, table, model.scaling)
    linear = linear_scores(scale, [model.weights], everywhere)
    if not model.networks:
        return _Scores(model, linear)
    return _Scores(model, linear, network_scores(scale, model.scaling, model.networks, everywhere))


def _scaled(table: FeatureTable, scaling: Scaling, rows: Ints) -> Floats:
    return scaling.apply(table.take(rows))


def _train(
    table: FeatureTable,
    scaling: Scaling,
    fixed: _Scores,
    settings: ScoringSettings,
    borrowers: Callable[[Ints, Floats], Bools],
) -> dict[str, _Scores]:
    """The linear classifier, then the networks if they are asked for or the data suffice."""
    rng = np.random.default_rng(settings.seed)
    taught = training_rows(table, rng)
    splits, sample = deal_splits(table, rng, settings.cross_validate), table.take(taught)
    scaled, allowed = scaling.apply(sample), [split.trains[taught] for split in splits]
    scale = scaled.__getitem__ if len(taught) == len(table) else partial(_scaled, table, scaling)
    weights = []
    for own in allowed:
        rows = linear_lesson(sample, own, rng)
        start = fixed.linear[0, taught[rows]]
        weights.append(train_linear(sample.take(rows), scaled[rows], scaling.features, start))
    linear = _Scores(Model(scaling, np.mean(weights, 0)), linear_scores(scale, weights, splits))
    chosen = table.choose(linear.linear[1])
    null = chosen[table.is_decoy[chosen]]
    large = len(null) >= _MIN_NETWORK_DECOYS and _families(table) >= _MIN_NETWORK_FAMILIES
    if settings.classifier == "linear" or (settings.classifier == "auto" and not large):
        return {"linear": linear}

    borrowing = table.measurement[chosen[borrowers(chosen, linear.linear[1])]]
    barred, own_run = np.isin(sample.measurement, borrowing), scaling.of_own_run(scaled)
    lessons = [
        network_lesson(sample, linear_score(own_run, weights[n][0]), allowed[n] & ~barred, rng)
        for n in np.arange(ENSEMBLE) % len(splits)
    ]
    if not all(map(len, lessons)):
        return {"linear": linear}
    networks = train_networks(own_run, ~sample.is_decoy, lessons, settings.seed, settings.device)
    log_odds = network_scores(scale, scaling, networks, splits)
    share = _NETWORK_SHARE if settings.classifier == "auto" else 1.0
    mix = (1 - share) / _spread(linear.linear[0][null]), share / _spread(log_odds[null])
    model = replace(linear.model, networks=networks, mix=mix)
    return {"linear": linear, "networks": _Scores(model, linear.linear, log_odds)}


def _spread(scores: Floats) -> float:
    return float(scores.std()) or 1.0


def _standardised(scores: Floats, null: Ints) -> Floats:
    return (scores - scores[null].mean()) / _spread(scores[null]) if len(null) > 1 else scores


def _found(table: FeatureTable, scores: _Scores, fdr: float) -> int:
    chosen = table.choose(scores.linear[1])
    is_decoy = table.is_decoy[chosen]
    return int((group_q_values(scores.of_run[chosen], is_decoy, chosen)[~is_decoy] <= fdr).sum())
