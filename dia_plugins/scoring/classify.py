"""Choose and score one peak per measurement, with the best classifier that the data can train.

No row is scored by a model that saw its family's labels, unless cross-validation is turned off.

Every classifier gives two scores. The study score has all features, and chooses the peak. The run
score lacks those that compare with other runs, charges or labels: a peptide that is sure there
marks a place and a spectrum at which noise would look good, and no decoy has that help.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.qvalues import q_values
from dia_plugins.scoring.folds import (
    Split,
    deal_splits,
    linear_lesson,
    linear_scores,
    network_lesson,
    network_scores,
    training_rows,
)
from dia_plugins.scoring.linear import linear_score, progress, train_linear
from dia_plugins.scoring.model import Model, Scaling
from dia_plugins.scoring.networks import ENSEMBLE, train_networks
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable, is_of_own_run

_MIN_FAMILIES = 20  # of targets and of decoys, for any training
_MIN_NETWORK_DECOYS = 1000  # measurements; see benchmarks/classifiers.py
_MIN_NETWORK_FAMILIES = 200
_MAX_MISSING_GAP = 0.2
# Where every classifier finds all that is there, the one that finds most has only more false hits.
_CHANCE_GAIN = 0.01

# Given the chosen rows and their scores, which of them only borrow another's signal
FindBorrowers = Callable[[Ints, Floats], Bools]


class Choice(NamedTuple):
    """One classifier's chosen rows, and a value for each."""

    classifier: str
    rows: Ints
    scores: Floats  # run scores: decoys have a mean of 0 and an SD of 1
    agreement: Floats  # what the study score adds to those
    borrows: Bools  # these have the lowest score


@dataclass(frozen=True)
class Classification:
    choice: Choice
    model: Model | None = None  # None if nothing was trained
    found: dict[str, int] = field(default_factory=dict)  # targets at the FDR, by classifier tried
    lopsided: tuple[str, ...] = ()  # features left out since only targets or decoys have them


def classify(
    table: FeatureTable,
    settings: ScoringSettings,
    model: Model | None = None,
    find_borrowers: FindBorrowers | None = None,
) -> Classification:
    """With a `model`, apply it and train nothing."""
    judge = _Judge(table, settings, find_borrowers)
    if model:
        return Classification(_apply(judge, model))
    names, lopsided = usable_features(table)
    tried: list[tuple[Choice, Model | None]]
    tried = [(judge.choose("fixed", table.fixed_score, table.fixed_study_score), None)]
    families = min(len(np.unique(table.family[table.is_decoy == kind])) for kind in (False, True))
    if (
        settings.classifier != "fixed"
        and families >= _MIN_FAMILIES
        and any(map(is_of_own_run, names))
    ):
        tried += _train(judge, Scaling.fit(table, names), families)
    if settings.classifier != "auto":
        tried = tried[-1:]
    found = {choice.classifier: judge.found(choice.rows, choice.scores) for choice, _ in tried}
    merits = np.array([progress(one.scores, table.is_decoy[one.rows]) for one, _ in tried])
    best, model = tried[np.flatnonzero(merits * (1 + _CHANCE_GAIN) >= merits.max())[-1]]
    to_beat = int(found[best.classifier] * (1 + _CHANCE_GAIN * ("networks" in found)))
    if settings.classifier == "auto" and (single := _best_feature(judge, names, to_beat)):
        best, found[single.classifier] = single, judge.found(single.rows, single.scores)
    return Classification(best, model or tried[-1][1], found, lopsided)


def usable_features(table: FeatureTable) -> tuple[tuple[str, ...], tuple[str, ...]]:
    """Those that vary; and those that would give the label away by being absent from one kind."""
    usable, lopsided = [], []
    for name, values in zip(table.names, table.values.T, strict=True):
        known = np.isfinite(values)
        shares = [known[kind].mean() for kind in (table.is_decoy, ~table.is_decoy) if kind.any()]
        if max(shares, default=0) - min(shares, default=0) > _MAX_MISSING_GAP:
            lopsided.append(name)
        elif known.any() and np.ptp(values[known]) > 0:
            usable.append(name)
    return tuple(usable), tuple(lopsided)


@dataclass(frozen=True)
class _Judge:
    """Turns any scores into a Choice, so that all classifiers are compared alike."""

    table: FeatureTable
    settings: ScoringSettings
    find_borrowers: FindBorrowers | None

    def choose(self, name: str, scores: Floats, study_scores: Floats) -> Choice:
        rows = self.table.choose(study_scores)
        borrows = np.zeros(len(rows), bool)
        if self.find_borrowers:
            borrows = self.find_borrowers(rows, study_scores[rows])
        agreement = self._standard(rows, study_scores[rows]) - self._standard(rows, scores[rows])
        return self.rescore(
            Choice(name, rows, scores, agreement * ~borrows, borrows), name, scores[rows]
        )

    def rescore(self, choice: Choice, name: str, scores: Floats) -> Choice:
        scores = self._standard(choice.rows, scores)
        # Rounded as in the tables, so that a threshold read from them gives the same counts.
        scores = np.where(choice.borrows, scores.min(initial=0), scores).round(6)
        return choice._replace(classifier=name, scores=scores)

    def found(self, rows: Ints, scores: Floats) -> int:
        is_decoy = self.table.is_decoy[rows]
        return int((q_values(scores, is_decoy)[~is_decoy] <= self.settings.fdr).sum())

    def _standard(self, rows: Ints, scores: Floats) -> Floats:
        scores = scores.astype(np.float64)
        null = scores[self.table.is_decoy[rows]]
        return (scores - null.mean()) / null.std() if len(null) > 1 and null.std() > 0 else scores


def _apply(judge: _Judge, model: Model) -> Choice:
    table, everywhere = judge.table, [Split(*np.ones((2, len(judge.table)), bool))]
    scale, name = partial(_scaled, table, model.scaling), "saved model"
    choice = judge.choose(name, *linear_scores(scale, [model.weights], everywhere))
    if not model.networks:
        return choice
    scores = network_scores(scale, model.scaling, model.networks, everywhere, choice.rows)
    return judge.rescore(choice, name, scores)


def _scaled(table: FeatureTable, scaling: Scaling, rows: Ints) -> Floats:
    return scaling.apply(table.take(rows))


def _train(judge: _Judge, scaling: Scaling, families: int) -> list[tuple[Choice, Model]]:
    """The linear classifier, then the networks if they are asked for or the data suffice."""
    table, settings = judge.table, judge.settings
    rng = np.random.default_rng(settings.seed)
    splits, taught = deal_splits(table, rng, settings.cross_validate), training_rows(table, rng)
    is_whole = len(taught) == len(table)
    sample = table if is_whole else table.take(taught)
    scaled, allowed = scaling.apply(sample), [split.trains[taught] for split in splits]
    scale = scaled.__getitem__ if is_whole else partial(_scaled, table, scaling)
    weights = []
    for own in allowed:
        rows = linear_lesson(sample, own, rng)
        weights.append(train_linear(sample.take(rows), scaled[rows], scaling.names))
    linear = judge.choose("linear", *linear_scores(scale, weights, splits))
    result = [(linear, Model(scaling, np.mean(weights, 0), None))]
    decoys = table.is_decoy[linear.rows].sum()
    large = decoys >= _MIN_NETWORK_DECOYS and families >= _MIN_NETWORK_FAMILIES
    if settings.classifier == "linear" or (settings.classifier == "auto" and not large):
        return result

    barred = np.isin(sample.measurement, table.measurement[linear.rows[linear.borrows]])
    scaled = scaling.of_own_run(scaled)
    lessons = [
        network_lesson(sample, linear_score(scaled, weights[n][0]), allowed[n] & ~barred, rng)
        for n in np.arange(ENSEMBLE) % len(splits)
    ]
    if not all(map(len, lessons)):
        return result
    networks = train_networks(scaled, ~sample.is_decoy, lessons, settings.seed, settings.device)
    scores = network_scores(scale, scaling, networks, splits, linear.rows)
    model = Model(scaling, np.mean(weights, 0), networks)
    return [*result, (judge.rescore(linear, "networks", scores), model)]


def _best_feature(judge: _Judge, names: tuple[str, ...], to_beat: int) -> Choice | None:
    """The single feature, of either sign, that finds the most targets, if it beats the rest."""
    table, best = judge.table, None
    for name in filter(is_of_own_run, names):
        values = table.values[:, table.names.index(name)].astype(np.float64)
        for signed in (values, -values):
            scores = np.where(np.isfinite(signed), signed, signed[np.isfinite(signed)].min())
            rows = table.choose(scores)
            if _could_beat(scores[rows], table.is_decoy[rows], to_beat, judge.settings.fdr):
                choice = judge.choose(f"single feature {name}", scores, scores)
                if (found := judge.found(choice.rows, choice.scores)) > to_beat:
                    best, to_beat = choice, found
    return best


def _could_beat(scores: Floats, is_decoy: Bools, most: int, fdr: float) -> bool:
    """A test that needs no sorting: too many decoys above the next target rule out a record."""
    targets = scores[~is_decoy]
    if most >= len(targets) or not is_decoy.any():
        return False
    above = (scores[is_decoy] >= np.partition(targets, -most - 1)[-most - 1]).sum()
    return bool(above <= 2 * fdr * max(len(targets), is_decoy.sum()))
