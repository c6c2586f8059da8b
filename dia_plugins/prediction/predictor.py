"""Predict fragments and retention, each peptide by models that never saw it or its decoy."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from dia_plugins.chemistry.ladders import Ladders
from dia_plugins.data.arrays import Floats, ranges
from dia_plugins.prediction import tuning
from dia_plugins.prediction.examples import Examples, folds_of, ion_counts
from dia_plugins.prediction.fragments import FragmentModel
from dia_plugins.prediction.network import FragmentNetwork
from dia_plugins.prediction.retention import RetentionScale

__all__ = ["Examples", "Predictor"]

_PRECURSORS_PER_PASS = 500  # so that the arrays stay in the processor's cache

Fragments = FragmentModel | FragmentNetwork


class Training(NamedTuple):
    """What was learned from, and how well each kind of model does on held-out precursors."""

    spectra: int
    times: int
    fragment_model: str
    similarity: dict[str, float]  # mean cosine between the roots of the intensities
    retention_error: dict[str, float]  # median, in the published units of hydrophobicity


@dataclass(frozen=True)
class Predictor:
    """The models of each fold, which were trained on the other folds."""

    fragments: tuple[Fragments, ...]
    retention: tuple[RetentionScale, ...]
    training: Training

    @classmethod
    def untrained(cls) -> Self:
        """Textbook rules of fragmentation, and published retention coefficients."""
        fragments, retention = FragmentModel.prior(), RetentionScale.published()
        return cls(
            (fragments,) * tuning.FOLDS,
            (retention,) * tuning.FOLDS,
            Training(0, 0, "untrained", {}, {}),
        )

    @classmethod
    def trained(cls, examples: Examples, others: Ladders, seed: int) -> Self:
        """`others` are a few thousand random peptides of the search space."""
        order = np.random.default_rng(seed).permutation(len(examples.ladders))
        sample = examples.take(order[: tuning.MAX_EXAMPLES])
        spectra, times = sample.with_spectra(), sample.with_times()
        fragments = fragment_models(spectra, seed, len(spectra.ladders) >= tuning.MIN_FOR_NETWORK)
        similarity = held_out_similarity(fragments, spectra)
        # This one choice is all that the folds share.
        # The linear models need not prove themselves: with few examples they stay near the prior.
        is_better = similarity.get("network", -1) > similarity.get("linear", 0)
        kind = "network" if is_better else "linear" if similarity else "untrained"
        retention = _retention_scales(times, others)
        errors = _held_out_errors(retention, times)
        training = Training(len(spectra.ladders), len(times.ladders), kind, similarity, errors)
        return cls(fragments[kind], retention["linear"], training)

    def intensities(self, ladders: Ladders) -> Floats:
        """(ion,) float32, on any scale per precursor"""
        return _intensities(self.fragments, ladders)

    def hydrophobicity(self, ladders: Ladders) -> Floats:
        """(precursor,) It rises with time, and has the published scale in all folds."""
        return _hydrophobicity(self.retention, ladders)

    def summary(self) -> dict[str, object]:
        spectra, times, kind, similarity, errors = self.training
        return {
            "precursors_with_spectra": spectra,
            "precursors_with_times": times,
            "fragment_model": kind,
            "held_out_similarity": {name: round(one, 4) for name, one in similarity.items()},
            "held_out_retention_error": {name: round(one, 3) for name, one in errors.items()},
        }


def fragment_models(
    spectra: Examples, seed: int, with_network: bool
) -> dict[str, tuple[Fragments, ...]]:
    """Of each kind, a model for each fold."""
    prior = FragmentModel.prior()
    models: dict[str, tuple[Fragments, ...]] = {"untrained": (prior,) * tuning.FOLDS}
    models["linear"] = tuple(
        prior.refined(own.ladders, own.roots()) if len(own.ladders) else prior
        for own in _training_sets(spectra, tuning.MAX_FOR_LINEAR)
    )
    if with_network:
        models["network"] = tuple(
            FragmentNetwork.fit(own.ladders, own.roots(), seed) if len(own.ladders) else prior
            for own in _training_sets(spectra, tuning.MAX_EXAMPLES)
        )
    return models


def held_out_similarity(
    models: dict[str, tuple[Fragments, ...]], spectra: Examples
) -> dict[str, float]:
    if not len(spectra.ladders):
        return {}
    return {
        kind: float(spectra.similarity(_intensities(own, spectra.ladders)).mean())
        for kind, own in models.items()
    }


def _retention_scales(times: Examples, others: Ladders) -> dict[str, tuple[RetentionScale, ...]]:
    sets = _training_sets(times, tuning.MAX_FOR_LINEAR)
    return {
        "untrained": (RetentionScale.published(),) * tuning.FOLDS,
        "linear": tuple(RetentionScale.fit(own.ladders, own.retention, others) for own in sets),
    }


def _held_out_errors(
    scales: dict[str, tuple[RetentionScale, ...]], times: Examples
) -> dict[str, float]:
    if len(times.ladders) < tuning.MIN_FOR_ERROR:
        return {}
    return {
        kind: times.retention_error(_hydrophobicity(own, times.ladders))
        for kind, own in scales.items()
    }


def _training_sets(examples: Examples, most: int) -> list[Examples]:
    """For each fold, the first of the examples outside it."""
    fold = folds_of(examples.ladders)
    return [examples.take(np.flatnonzero(fold != number)[:most]) for number in range(tuning.FOLDS)]


def _intensities(models: Sequence[Fragments], ladders: Ladders) -> Floats:
    fold, count = folds_of(ladders), ion_counts(ladders.length)
    first, result = count.cumsum() - count, np.empty(count.sum(), np.float32)
    for number, model in enumerate(models):
        held_out = np.flatnonzero(fold == number)
        for start in range(0, len(held_out), _PRECURSORS_PER_PASS):
            rows = held_out[start : start + _PRECURSORS_PER_PASS]
            # The models share out the roots.
            result[ranges(first[rows], count[rows])] = model.shares(ladders.take(rows)) ** 2
    return result


def _hydrophobicity(scales: Sequence[RetentionScale], ladders: Ladders) -> Floats:
    # Applying every scale to all peptides costs less than sorting their residues into folds.
    return np.choose(folds_of(ladders), [scale.of(ladders) for scale in scales])
