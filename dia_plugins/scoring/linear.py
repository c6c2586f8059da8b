"""Linear discriminants, refitted in turn with the choice of peaks (Demichev et al. 2020)."""

import numpy as np

from dia_plugins.arrays import Bools, Floats, Ints
from dia_plugins.qvalues import q_values
from dia_plugins.scoring.table import FeatureTable, is_of_own_run

_ROUNDS = 6
_PROGRESS_Q = 0.01, 0.02, 0.05, 0.1
# A larger error can never be a reason to believe in a peak.
_ERRORS = "retention_error", "study_time_error", "mass_error", "mean_mass_error"
# These describe the assay or only help in combination, so they are left to the networks.
_NETWORKS_ONLY = (
    *("correlation_", "further_", "shape_", "share_6", "retention_position", "fragment_count"),
    *("precursor_", *(f"library_{n}" for n in range(1, 10))),
)


def progress(scores: Floats, is_decoy: Bools) -> float:
    """Targets found, averaged over several q-values, as one alone is too jumpy to steer by."""
    found = q_values(scores, is_decoy)[~is_decoy]
    return float(np.mean([(found <= limit).sum() for limit in _PROGRESS_Q]))


def train_linear(table: FeatureTable, scaled: Floats, names: tuple[str, ...]) -> Floats:
    """(2, feature + 1) weights and a constant, for the run score and for the study score."""
    used = np.array([not name.startswith(_NETWORKS_ONLY) for name in names])
    is_error = np.array([name.startswith(_ERRORS) for name in names])
    own = np.array(list(map(is_of_own_run, names)))
    weights = _iterate(table, scaled, used & own, is_error)
    return np.array([weights, weights if own.all() else _iterate(table, scaled, used, is_error)])


def _iterate(table: FeatureTable, scaled: Floats, used: Bools, is_error: Bools) -> Floats:
    """Both discriminants are tried each round, until neither gains. Decoys get mean 0 and SD 1."""
    chosen, best = table.choose(table.fixed_score), -1.0
    best_weights: Floats = np.zeros(len(used))
    for _ in range(_ROUNDS):
        before = best, chosen
        values, is_decoy = scaled[chosen].astype(np.float64), table.is_decoy[chosen]
        targets, decoys = values[~is_decoy], values[is_decoy]
        likeness = table.likeness[chosen]
        differences = targets[_match(likeness[~is_decoy], likeness[is_decoy])] - decoys
        # The ridge is what lets a few dozen decoys train a few dozen weights.
        ridge = 0.03 + 2 * used.sum() / min(len(targets), len(decoys))
        for gap, covariance in (
            (targets.mean(0) - decoys.mean(0), (_covariance(targets) + _covariance(decoys)) / 2),
            (differences.mean(0), _covariance(differences) / 2),
        ):
            weights = _solve(gap, covariance + ridge * np.eye(len(gap)), used, is_error)
            scores = scaled @ weights.astype(np.float32)
            choice = table.choose(scores)
            if (found := progress(scores[choice], table.is_decoy[choice])) > best:
                best, best_weights, chosen = found, weights, choice
        if best == before[0] or np.array_equal(chosen, before[1]):
            break
    null = scaled[chosen[table.is_decoy[chosen]]] @ best_weights
    return np.append(best_weights, -null.mean()) / max(null.std(), 1e-9)


def linear_score(scaled: Floats, weights: Floats) -> Floats:
    return scaled @ weights[:-1].astype(np.float32) + weights[-1]


def _match(targets: Floats, decoys: Floats) -> Ints:
    """For each decoy, the target of the same rank: Skyline does not say which it was made from."""
    ranks = np.argsort(np.argsort(decoys, kind="stable"))
    return np.argsort(targets, kind="stable")[ranks * len(targets) // len(decoys)]


def _covariance(values: Floats) -> Floats:
    centred = values - values.mean(0)
    return centred.T @ centred / len(values)


def _solve(gap: Floats, covariance: Floats, used: Bools, is_error: Bools) -> Floats:
    """An error with a positive weight is left out, and the rest are fitted again."""
    while True:
        weights = np.zeros(len(gap))
        weights[used] = np.linalg.solve(covariance[np.ix_(used, used)], gap[used])
        if not (wrong := is_error & (weights > 0)).any():
            return weights
        used = used & ~wrong
