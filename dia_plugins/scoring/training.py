"""Train the best classifier that a sample of candidate peaks allows (Demichev et al. 2020).

The amount of data decides the kind of classifier. The number of targets that it finds never does:
the best of several scores owes part of its lead to false targets.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from dia_plugins.data.arrays import Bools, Floats, Ints
from dia_plugins.scoring import tuning
from dia_plugins.scoring.classifier import Classifier, Null, Outputs
from dia_plugins.scoring.features import Feature, FeatureTable, of_own_run
from dia_plugins.scoring.folds import Folds, close_calls, sample_rows
from dia_plugins.scoring.model import Model, Scaling
from dia_plugins.scoring.networks import train_networks
from dia_plugins.scoring.qvalues import cautious_q_values, q_values
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.trees import train_trees

# Given the chosen rows and their scores, which of them only borrow another's signal
FindSharedFragments = Callable[[Ints, Floats], Bools]


def _mean_yield(scores: Floats, is_decoy: Bools) -> float:
    """Targets found, averaged over several q-values, since one alone is too noisy."""
    found = q_values(scores, is_decoy)[~is_decoy]
    return float(np.mean([(found <= limit).sum() for limit in tuning.YIELD_Q]))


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
    for own, say in ((weights, families), (prior, tuning.FIXED_FAMILIES if np.ptp(fixed) else 0)):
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
    for _ in range(tuning.LINEAR_ROUNDS):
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


def train(
    table: FeatureTable,
    settings: ScoringSettings,
    model: Model | None = None,
    find_shared_fragments: FindSharedFragments | None = None,
) -> Classifier:
    """A fixed score, a linear classifier, trees on top of it, and networks, as the data allow.

    With a saved `model` nothing is trained, and the table only sets the scale of the scores.
    """
    features, lopsided = usable_features(table)
    trainer = _Trainer(table, settings, find_shared_fragments)
    if model:
        is_known = np.array([name not in lopsided for name in model.scaling.names])
        scaling = replace(model.scaling, levels=model.scaling.levels * is_known[:, None])
        steps = [trainer.untrained("saved model", replace(model, scaling=scaling))]
    else:
        steps = list(trainer.steps(features))
    found = {one.kind: trainer.targets_found(one, outputs) for one, outputs in steps}
    classifier, outputs = steps[-1]
    classifier = classifier.standardized(outputs, trainer.chosen_decoys(outputs))
    return replace(classifier, found=found, lopsided=lopsided)


def usable_features(table: FeatureTable) -> tuple[tuple[Feature, ...], tuple[str, ...]]:
    """Those that vary; and those that would give the label away by being absent from one kind."""
    usable, lopsided = [], []
    kinds = [table.is_independent & kind for kind in (table.is_decoy, ~table.is_decoy)]
    for feature, values in zip(table.features, table.values.T, strict=True):
        known = np.isfinite(values) & table.is_independent
        shares = [known[kind].mean() for kind in kinds if kind.any()]
        if max(shares, default=0) - min(shares, default=0) > tuning.MAX_MISSING_GAP:
            lopsided.append(feature.name)
        elif known.any() and np.ptp(values[known]) > 0:
            usable.append(feature)
    return tuple(usable), tuple(lopsided)


_Step = tuple[Classifier, Outputs]  # with what it makes of the sample


class _Trainer:
    def __init__(
        self,
        table: FeatureTable,
        settings: ScoringSettings,
        find_shared_fragments: FindSharedFragments | None,
    ):
        self.table, self.settings, self.find_shared_fragments = (
            table,
            settings,
            find_shared_fragments,
        )
        self.rng = np.random.default_rng(settings.seed)
        self.rows: Ints = np.flatnonzero(table.is_independent)
        if len(self.rows) > tuning.MAX_ROWS:
            self.rows = sample_rows(table, table.is_independent, tuning.MAX_ROWS, self.rng)
        self.sample = sample = table.take(self.rows)
        kinds = sample.is_decoy, ~sample.is_decoy
        self.families = min(len(np.unique(sample.family[kind])) for kind in kinds)

    def steps(self, features: tuple[Feature, ...]) -> Iterator[_Step]:
        asked = self.settings.classifier
        yield (fixed := self.untrained("fixed", Model.fixed(features)))
        if (
            asked == "fixed"
            or self.families < tuning.MIN_FAMILIES
            or not of_own_run(features).any()
        ):
            return
        scaling = Scaling.fit(self.table, features)
        scaled = scaling.apply(self.sample)
        yield (linear := self._linear(scaling, scaled, np.array(fixed[1][:2])))
        if asked == "linear":
            return
        rows, best = self._training_rows(*linear, scaled), linear
        if not all(map(len, rows)):
            return
        if asked == "auto" and self.families >= tuning.MIN_TREE_FAMILIES:
            yield (best := self._trees(linear[0], scaled, rows))
        has_decoys = len(self.chosen_decoys(linear[1])) >= tuning.MIN_NETWORK_DECOYS
        if asked == "networks" or (has_decoys and self.families >= tuning.MIN_NETWORK_FAMILIES):
            yield self._networks(best[0], scaled, rows)

    def untrained(self, kind: str, model: Model) -> _Step:
        classifier = Classifier.of(kind, model)
        return classifier, classifier.outputs_for(self.sample)

    def chosen_decoys(self, outputs: Outputs) -> Ints:
        chosen = self.sample.choose(outputs.linear_study)
        return chosen[self.sample.is_decoy[chosen]]

    def targets_found(self, classifier: Classifier, outputs: Outputs) -> int:
        chosen = self.sample.choose(outputs.linear_study)
        is_decoy = self.sample.is_decoy[chosen]
        q = cautious_q_values(classifier.mixed(outputs)[chosen], is_decoy)
        return int((q[~is_decoy] <= self.settings.fdr).sum())

    def _linear(self, scaling: Scaling, scaled: Floats, fixed: Floats) -> _Step:
        sample, weights = self.sample, []
        folds = Folds.draw(self.table, self.rng) if self.settings.cross_validate else Folds.none()
        for allowed in folds.trained(sample.family):
            rows = sample_rows(sample, allowed, tuning.MAX_LINEAR_ROWS, self.rng)
            weights += [
                train_linear(sample.take(rows), scaled[rows], scaling.features, fixed[:, rows])
            ]
        model = Model(scaling, np.mean(weights, 0))
        classifier = Classifier("linear", model, np.array(weights), folds)
        return classifier, classifier.outputs(scaled, sample.family)

    def _training_rows(self, linear: Classifier, outputs: Outputs, scaled: Floats) -> list[Ints]:
        """For each model of an ensemble, the peaks that its split's linear classifier chooses."""
        sample, own_run = self.sample, linear.model.scaling.of_own_run(scaled)
        allowed = linear.folds.trained(sample.family) & ~self._shares_fragments(
            outputs.linear_study
        )
        return [
            close_calls(sample, linear_score(own_run, linear.weights[n, 0]), allowed[n], self.rng)
            for n in np.arange(tuning.ENSEMBLE) % len(allowed)
        ]

    def _trees(self, linear: Classifier, scaled: Floats, rows: list[Ints]) -> _Step:
        scaling, splits = linear.model.scaling, []
        own_run, signs = (
            scaling.of_own_run(scaled),
            np.array([one.sign for one in scaling.features]),
        )
        for own, weights in zip(rows, linear.weights, strict=False):
            own = own[:: len(own) // tuning.MAX_TREE_ROWS + 1]
            splits.append((own, linear_score(own_run[own], weights[0])))
        trees = train_trees(own_run, ~self.sample.is_decoy, signs, splits, self.settings.seed)
        boosted = replace(linear, kind="trees", model=replace(linear.model, trees=trees))
        return boosted, boosted.outputs(scaled, self.sample.family)

    def _networks(self, simpler: Classifier, scaled: Floats, rows: list[Ints]) -> _Step:
        sample, settings = self.sample, self.settings
        own_run = simpler.model.scaling.of_own_run(scaled)
        networks = train_networks(own_run, ~sample.is_decoy, rows, settings.seed, settings.device)
        model = replace(simpler.model, networks=networks)
        outputs = replace(simpler, model=model).outputs(scaled, sample.family)
        share = tuning.NETWORK_SHARE if settings.classifier == "auto" else 1.0
        decoys = self.chosen_decoys(outputs)
        of_boosted = (1 - share) / Null.of(outputs.boosted[decoys]).sd
        mix = of_boosted, share / Null.of(outputs.log_odds[decoys]).sd
        return replace(simpler, kind="networks", model=replace(model, mix=mix)), outputs

    def _shares_fragments(self, scores: Floats) -> Bools:
        """(row,) whether the chosen peak of its measurement only borrows another's signal."""
        chosen, measurement = self.sample.choose(scores), self.sample.measurement
        if not self.find_shared_fragments:
            return np.zeros(len(scores), bool)
        with_shared_fragments = chosen[
            self.find_shared_fragments(self.rows[chosen], scores[chosen])
        ]
        return np.isin(measurement, measurement[with_shared_fragments])
