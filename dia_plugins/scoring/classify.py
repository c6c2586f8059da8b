"""Choose and score one peak per measurement, with the best classifier that the data can train.

No row is scored by a model that saw its family's labels, unless cross-validation is turned off.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.qvalues import q_values
from dia_plugins.scoring.linear import linear_score, progress, train_linear
from dia_plugins.scoring.model import Model, Scaling
from dia_plugins.scoring.networks import ENSEMBLE, train_networks
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable

_FOLDS = 4
_MIN_FAMILIES = 20  # of targets and of decoys, for any training
_MIN_NETWORK_DECOYS = 1000  # measurements; see benchmarks/classifiers.py
_MIN_NETWORK_FAMILIES = 200
_MAX_LINEAR_ROWS = 15_000
_MAX_MISSING_GAP = 0.2
_EASY_DECOYS, _EASY_KEPT = 0.6, 0.15

# Given the chosen rows and their scores, which of them only borrow another's signal
FindBorrowers = Callable[[Ints, Floats], Bools]


@dataclass
class Classification:
    rows: Ints  # the chosen ones
    scores: Floats  # of those; decoys have a mean of 0 and an SD of 1
    borrows: Bools  # of those; they have the lowest score
    classifier: str
    model: Model | None = None  # None if nothing was trained
    found: dict[str, int] = field(default_factory=dict)  # targets at the FDR, by classifier tried
    lopsided: tuple[str, ...] = ()  # features left out since only targets or decoys have them


class _Split(NamedTuple):
    trains: Bools  # (row,)
    scores: Bools  # (row,)


def classify(
    table: FeatureTable,
    settings: ScoringSettings,
    model: Model | None = None,
    find_borrowers: FindBorrowers | None = None,
) -> Classification:
    """With a `model`, apply it and train nothing."""

    def choose(scores: Floats, name: str) -> Classification:
        rows = table.choose(scores)
        borrows = (
            find_borrowers(rows, scores[rows]) if find_borrowers else np.zeros(len(rows), bool)
        )
        return _finish(table, rows, scores[rows], borrows, name)

    if model:
        scaled = model.scaling.apply(table)
        result = choose(linear_score(scaled, model.weights), "saved model")
        if model.networks:
            odds = model.networks.log_odds(scaled[result.rows])
            result = _finish(table, result.rows, odds, result.borrows, "saved model")
        return result

    names, lopsided = usable_features(table)
    tried = [choose(table.fixed_score, "fixed")]
    families = min(len(np.unique(table.family[table.is_decoy == kind])) for kind in (False, True))
    if settings.classifier != "fixed" and families >= _MIN_FAMILIES and names:
        tried += _train(table, Scaling.fit(table, names), families, settings, choose)
    if settings.classifier != "auto":
        tried = tried[-1:]
    result = max(tried, key=lambda one: progress(one.scores, table.is_decoy[one.rows]))
    found = {one.classifier: _found(table, one.rows, one.scores, settings.fdr) for one in tried}
    trained = next((one.model for one in (result, *tried) if one.model), None)
    if settings.classifier == "auto" and (single := _best_feature(table, names, settings.fdr)):
        rival = choose(*single)
        found[rival.classifier] = _found(table, rival.rows, rival.scores, settings.fdr)
        if found[rival.classifier] > found[result.classifier]:
            result = rival
    result.model, result.found, result.lopsided = trained, found, lopsided
    return result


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


def _train(
    table: FeatureTable,
    scaling: Scaling,
    families: int,
    settings: ScoringSettings,
    choose: Callable[[Floats, str], Classification],
) -> list[Classification]:
    """The linear classifier, then the networks if they are asked for or the data suffice."""
    rng, scaled = np.random.default_rng(settings.seed), scaling.apply(table)
    splits = _splits(table, rng, settings.cross_validate)
    weights = []
    for split in splits:
        rows = _sample(table, split.trains, rng)
        weights.append(train_linear(table.take(rows), scaled[rows], scaling.names))
    scores = [linear_score(scaled, own) for own in weights]
    held_out = sum(own * split.scores for own, split in zip(scores, splits, strict=True))
    linear = choose(held_out / sum(split.scores for split in splits), "linear")
    linear.model = Model(scaling, np.mean(weights, 0), None)
    large = (
        table.is_decoy[linear.rows].sum() >= _MIN_NETWORK_DECOYS
        and families >= _MIN_NETWORK_FAMILIES
    )
    if settings.classifier == "linear" or (settings.classifier == "auto" and not large):
        return [linear]

    barred = np.isin(table.measurement, table.measurement[linear.rows[linear.borrows]])
    lessons = [
        _lesson(table, scores[n % len(splits)], splits[n % len(splits)].trains & ~barred, rng)
        for n in range(ENSEMBLE)
    ]
    networks = train_networks(scaled, ~table.is_decoy, lessons, settings.seed, settings.device)
    odds, votes = np.zeros(len(linear.rows)), np.zeros(len(linear.rows))
    for n in range(ENSEMBLE):
        own = splits[n % len(splits)].scores[linear.rows]
        odds[own] += networks[n : n + 1].log_odds(scaled[linear.rows[own]])
        votes += own
    result = _finish(table, linear.rows, odds / votes, linear.borrows, "networks")
    result.model = Model(scaling, linear.model.weights, networks)
    return [linear, result]


def _splits(table: FeatureTable, rng: np.random.Generator, cross_validate: bool) -> list[_Split]:
    """Three different deals into four folds, so one split per network. Averaging them steadies."""
    if not cross_validate:
        return [_Split(*np.ones((2, len(table)), bool))]
    family = np.unique(table.family, return_inverse=True)[1]
    decoy_share = np.bincount(family, table.is_decoy) / np.bincount(family)
    splits = []
    for _ in range(ENSEMBLE // _FOLDS):
        # Dealing in order of decoy share gives every fold both kinds.
        order = np.lexsort(
            (rng.random(len(decoy_share)), np.ceil(decoy_share) + np.floor(decoy_share))
        )
        fold = (np.argsort(order) % _FOLDS)[family]
        splits += [_Split(fold != k, fold == k) for k in range(_FOLDS)]
    return splits


def _sample(table: FeatureTable, allowed: Bools, rng: np.random.Generator) -> Ints:
    """Whole measurements, as many as a linear fit needs; the rarer kind is thinned less."""
    counts = np.bincount(table.is_decoy[allowed], minlength=2)
    share = (_MAX_LINEAR_ROWS / 2 / np.maximum(counts, 1))[table.is_decoy.astype(int)]
    draw = rng.random(table.measurement[-1] + 1)[table.measurement]
    return np.flatnonzero(allowed & (draw < share))


def _lesson(table: FeatureTable, scores: Floats, allowed: Bools, rng: np.random.Generator) -> Ints:
    """A network's training rows: the chosen peaks, less most of those that plainly are noise."""
    rows = table.choose(scores)
    rows = rows[allowed[rows]]
    null = scores[rows[table.is_decoy[rows]]]
    hard = scores[rows] >= (np.quantile(null, _EASY_DECOYS) if len(null) else -np.inf)
    return rows[hard | (rng.random(len(rows)) < _EASY_KEPT)]


def _best_feature(
    table: FeatureTable, names: tuple[str, ...], fdr: float
) -> tuple[Floats, str] | None:
    best, most = None, 0
    for name in names:
        values = table.values[:, table.names.index(name)].astype(np.float64)
        for signed in (values, -values):
            scores = np.where(np.isfinite(signed), signed, np.nanmin(signed))
            rows = table.choose(scores)
            if (
                _could_beat(scores[rows], table.is_decoy[rows], most, fdr)
                and (found := _found(table, rows, scores[rows], fdr)) > most
            ):
                best, most = (scores, f"single feature {name}"), found
    return best


def _could_beat(scores: Floats, is_decoy: Bools, most: int, fdr: float) -> bool:
    """A test that needs no sorting: too many decoys above the next target rule out a record."""
    targets = scores[~is_decoy]
    if most >= len(targets) or not is_decoy.any():
        return False
    above = (scores[is_decoy] >= np.partition(targets, -most - 1)[-most - 1]).sum()
    return bool(above <= fdr * max(len(targets), is_decoy.sum()))


def _found(table: FeatureTable, rows: Ints, scores: Floats, fdr: float) -> int:
    is_decoy = table.is_decoy[rows]
    return int((q_values(scores, is_decoy)[~is_decoy] <= fdr).sum())


def _finish(
    table: FeatureTable, rows: Ints, scores: Floats, borrows: Bools, name: str
) -> Classification:
    scores, null = scores.astype(np.float64), scores[table.is_decoy[rows]].astype(np.float64)
    if len(null) > 1 and null.std() > 0:
        scores = (scores - null.mean()) / null.std()
    # Rounded as in the tables, so that a threshold read from them gives the same counts.
    return Classification(
        rows, np.where(borrows, scores.min(initial=0), scores).round(6), borrows, name
    )
