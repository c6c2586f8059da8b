"""Learn from a study's surest peptides what true ones look like, and score all candidates.

As in Percolator (Käll et al. 2007), rounds of training alternate with the choice of those peptides.
No candidate is scored by a predictor or classifier that has seen it, its decoy or its other forms.
"""

import zlib
from collections.abc import Mapping

import numpy as np
from scipy import optimize
from scipy.special import expit

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.identification.evidence import Competition, Evidence, Ranking, fragment_features
from dia_plugins.prediction.fragments import FragmentModel
from dia_plugins.prediction.retention import RetentionModel

_ROUNDS, _FOLDS = 3, 5
# The most targets that are learned from at each q-value: few sure ones are made up with others.
_MOST_AT_Q = {0.01: np.inf, 0.05: 500, 0.2: 50}
_MIN_TRAINED, _MAX_TRAINED = 10, 5000  # of each kind outside every fold; of targets
_DECOYS_PER_TARGET, _MIN_DECOYS = 5, 300
_RIDGE = 5.0  # in targets, on standardized features
_MAX_SD = 6.0
_FULL_SURPRISE = 2.0  # a peak with less may well be chance, and teaches less about its ion
_FAINT = 0.2  # of a mean ion; the prediction is not trusted below this
_CANDIDATES_PER_PASS = 10_000


def rescore(
    competition: Competition, of_sequence: Mapping[str, Floats], seed: int
) -> tuple[Floats, Ranking]:
    """The log odds of each candidate, or its hyperscore where too few are sure to learn from."""
    evidence, is_decoy = competition.evidence, competition.is_decoy
    hyperscore = np.array([one.hyperscore for one in evidence.candidates])
    compositions = ("".join(sorted(one.peptide.leucine_form)) for one in evidence.candidates)
    fold = np.array([zlib.crc32(f"{text}{seed}".encode()) % _FOLDS for text in compositions])
    scores, ranking = hyperscore, competition.rank(hyperscore)
    for _ in range(_ROUNDS):
        targets, decoys = _examples(ranking, is_decoy)
        if not (_can_train(fold[targets]) and _can_train(fold[decoys])):
            break
        features = {"hyperscore": hyperscore, **of_sequence, **evidence.features}
        features |= fragment_features(evidence, ranking.is_free)
        features |= _predicted_features(evidence, ranking.is_free, targets, decoys, fold)
        scores = _log_odds(np.column_stack([*features.values()]), targets, decoys, fold)
        ranking = competition.rank(scores)
    return scores, ranking


def _can_train(fold: Ints) -> bool:
    return bool(len(fold) - np.bincount(fold, minlength=1).max() >= _MIN_TRAINED)


def _examples(ranking: Ranking, is_decoy: Bools) -> tuple[Ints, Ints]:
    """The sure targets and the best decoys, or an even sample of both."""
    of_decoy = is_decoy[ranking.rows]
    targets, q = ranking.rows[~of_decoy], ranking.q_values[~of_decoy]
    count = int(max(min((q <= limit).sum(), most) for limit, most in _MOST_AT_Q.items()))
    decoys = ranking.rows[of_decoy][: max(_DECOYS_PER_TARGET * count, _MIN_DECOYS)]
    step = count // _MAX_TRAINED + 1
    return np.sort(targets[:count:step]), np.sort(decoys[::step])


def _predicted_features(
    evidence: Evidence, is_free: Bools, targets: Ints, decoys: Ints, fold: Ints
) -> dict[str, Floats]:
    """How well the ions' heights and the time agree with what the sequence predicts."""
    ions, time_s = evidence.ions, np.array([one.time_s for one in evidence.candidates])
    significance = ions["significance"] * is_free
    size = np.sqrt(ions["height"]) * np.minimum(significance / _FULL_SURPRISE, 1)
    size *= (evidence.total(size > 0) / (evidence.total(size) + 1e-30))[ions["owner"]]
    found, others = np.zeros((4, len(fold))), evidence.ladders(decoys)
    for number in range(_FOLDS):
        trained = targets[fold[targets] != number]
        known = evidence.ladders(trained)
        fragments = FragmentModel.fit(known, _of_all_ions(size, evidence, trained, known))
        retention = RetentionModel.fit(known, time_s[trained], others)
        spread = retention.errors(known, time_s[trained]).std() + 1e-9
        held_out = np.flatnonzero(fold == number)
        for first in range(0, len(held_out), _CANDIDATES_PER_PASS):
            rows = held_out[first : first + _CANDIDATES_PER_PASS]
            ladders = evidence.ladders(rows)
            seen = (_of_all_ions(own, evidence, rows, ladders) for own in (size, significance))
            error = abs(retention.errors(ladders, time_s[rows])) / spread
            found[:, rows] = *_agreement(ladders, fragments.shares(ladders), *seen), error
    names = "spectrum_match", "expected_share", "expected_surprise", "retention_error"
    return dict(zip(names, found, strict=True))


def _agreement(
    ladders: Ladders, shares: Floats, size: Floats, significance: Floats
) -> list[Floats]:
    """The cosine with the prediction, the predicted share that is seen, and the significance of the
    ions that should be tall less that of those that should be faint.
    """

    def total(values: Floats | None) -> Floats:
        return np.bincount(ladders.ions.owner, values, len(ladders)).astype(float)

    relative = shares * total(None)[ladders.ions.owner]
    return [
        total(shares * size) / np.sqrt(total(shares**2) * total(size**2) + 1e-30),
        total(shares * (size > 0)),
        total(significance * np.log(relative + _FAINT)),
    ]


def _of_all_ions(values: Floats, evidence: Evidence, rows: Ints, ladders: Ladders) -> Floats:
    """Spread values of the found ions over the ladders of some rows, which rise."""
    ions, result = evidence.ions, np.zeros(len(ladders.ions.mz))
    own = np.flatnonzero(np.isin(ions["owner"], rows))
    first = ladders.ions.owner.searchsorted(rows.searchsorted(ions["owner"][own]))
    result[first + ions["place"][own]] = values[own]
    return result


def _log_odds(values: Floats, targets: Ints, decoys: Ints, fold: Ints) -> Floats:
    rows, scores = np.append(targets, decoys), np.zeros(len(values))
    is_target = np.arange(len(rows)) < len(targets)
    scaled = (values - values[decoys].mean(0)) / (values[rows].std(0) + 1e-9)
    scaled = np.column_stack((scaled.clip(-_MAX_SD, _MAX_SD), np.ones(len(values))))
    for number in range(_FOLDS):
        trained, held_out = fold[rows] != number, fold == number
        scores[held_out] = scaled[held_out] @ _logistic(scaled[rows[trained]], is_target[trained])
    return scores.round(6)


def _logistic(design: Floats, is_target: Bools) -> Floats:
    """Ridge logistic regression whose last term is free. Both kinds count as much in all."""
    weight = np.where(is_target, 1, is_target.sum() / (~is_target).sum())
    ridge = np.append(np.full(design.shape[1] - 1, _RIDGE), 0)

    def loss(slopes: Floats) -> tuple[float, Floats]:
        odds = design @ slopes
        value = weight @ (np.logaddexp(0, odds) - is_target * odds) + ridge @ slopes**2 / 2
        return value, design.T @ (weight * (expit(odds) - is_target)) + ridge * slopes

    return optimize.minimize(loss, np.zeros(len(ridge)), jac=True, method="L-BFGS-B").x
