"""Linear discriminants, refitted in turn with the choice of peaks (Demichev et al. 2020)."""

from collections.abc import Iterator

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.confidence.qvalues import q_values
from dia_plugins.scoring.features import Feature, of_own_run
from dia_plugins.scoring.table import FeatureTable

_ROUNDS = 6
_FIXED_FAMILIES = 70  # the fixed score has as much say as so many peptides
_YIELD_Q = 0.01, 0.02, 0.05, 0.1


def _mean_yield(scores: Floats, is_decoy: Bools) -> float:
    """Targets found, averaged over several q-values, since one alone is too noisy."""
    found = q_values(scores, is_decoy)[~is_decoy]
    return float(np.mean([(found <= limit).sum() for limit in _YIELD_Q]))


def train_linear(
    table: FeatureTable, scaled: Floats, features: tuple[Feature, ...], fixed: Floats
) -> Floats:
    """(2, feature + 1) weights and a constant, for the run score and for the study score.

    The (2, row) `fixed` scores choose the peaks for the first round, and steady the result.
    """
    used = np.array([not feature.networks_only for feature in features])
    signs, own = np.array([feature.sign for feature in features]), of_own_run(features)

    def fit(columns: Bools, start: Floats) -> Floats:
        weights, chosen = _iterate(table, scaled, table.choose(fixed[0]), signs, columns)
        return _steadied(weights, table.take(chosen), scaled[chosen], start[chosen], columns, signs)

    weights = fit(used & own, fixed[0])
    return np.array([weights, weights if own.all() else fit(used, fixed[1])])


def _steadied(
    weights: Floats, peaks: FeatureTable, scaled: Floats, fixed: Floats, used: Bools, signs: Ints
) -> Floats:
    """A few dozen peptides teach less than the fixed score knows, so the two are averaged.

    Decoys get a mean of 0 and an SD of 1.
    """
    null = scaled[peaks.is_decoy].astype(np.float64)
    families = min(len(np.unique(peaks.family[kind])) for kind in (peaks.is_decoy, ~peaks.is_decoy))
    centred = scaled - scaled.mean(0, np.float64)
    prior = _solve(centred.T @ fixed, centred.T @ centred + np.eye(len(used)), used, signs)
    mixed = np.zeros(len(weights))
    for own, say in ((weights, families), (prior, _FIXED_FAMILIES if np.ptp(fixed) else 0)):
        mixed += say * own / max((null @ own).std(), 1e-9)
    return np.append(mixed, -(null @ mixed).mean()) / max((null @ mixed).std(), 1e-9)


def _iterate(
    table: FeatureTable, scaled: Floats, chosen: Ints, signs: Ints, used: Bools
) -> tuple[Floats, Ints]:
    """Each round tries both discriminants and the best single feature, until none gains.

    Only training rows come here, so this choice cannot bias the q-values of the peaks that are
    reported. Returns the weights, and the peaks that they choose.
    """
    best = -1.0
    best_weights: Floats = np.zeros(len(used))
    for _ in range(_ROUNDS):
        before = best, chosen
        for weights in _discriminants(table.take(chosen), scaled[chosen], used, signs):
            scores = scaled @ weights.astype(np.float32)
            choice = table.choose(scores)
            if (found := _mean_yield(scores[choice], table.is_decoy[choice])) > best:
                best, best_weights, chosen = found, weights, choice
        if best == before[0] or np.array_equal(chosen, before[1]):
            break
    return best_weights, chosen


def _discriminants(
    peaks: FeatureTable, scaled: Floats, used: Bools, signs: Ints
) -> Iterator[Floats]:
    """The weights of LDA, of the paired-difference classifier, and of the best single feature."""
    is_decoy, values = peaks.is_decoy, scaled.astype(np.float64)
    targets, decoys = values[~is_decoy], values[is_decoy]
    paired = _paired_targets(peaks.likeness[~is_decoy], peaks.likeness[is_decoy])
    differences = targets[paired] - decoys
    # The ridge is what lets a few dozen decoys train a few dozen weights.
    ridge = (0.03 + 2 * used.sum() / min(len(targets), len(decoys))) * np.eye(len(used))
    gap = targets.mean(0) - decoys.mean(0)
    pooled = (_covariance(targets) + _covariance(decoys)) / 2 + ridge
    yield _solve(gap, pooled, used, signs)
    yield _solve(differences.mean(0), _covariance(differences) / 2 + ridge, used, signs)
    separation = abs(gap) / np.sqrt(pooled.diagonal()) * (used & (signs * gap >= 0))
    yield _solve(gap, pooled, used & (np.arange(len(gap)) == separation.argmax()), signs)


def linear_score(scaled: Floats, weights: Floats) -> Floats:
    """x . w + b, where the last weight is b."""
    return scaled @ weights[:-1].astype(np.float32) + weights[-1]


def _paired_targets(targets: Floats, decoys: Floats) -> Ints:
    """For each decoy, the target of the same rank: Skyline does not say which it was made from."""
    ranks = np.argsort(np.argsort(decoys, kind="stable"))
    return np.argsort(targets, kind="stable")[ranks * len(targets) // len(decoys)]


def _covariance(values: Floats) -> Floats:
    centred = values - values.mean(0)
    return centred.T @ centred / len(values)


def _solve(gap: Floats, covariance: Floats, used: Bools, signs: Ints) -> Floats:
    """covariance^-1 gap. A weight of the wrong sign is dropped, and the rest are fitted again."""
    while True:
        weights = np.zeros(len(gap))
        weights[used] = np.linalg.solve(covariance[np.ix_(used, used)], gap[used])
        if not (wrong := signs * weights < 0).any():
            return weights
        used = used & ~wrong
