"""Rank sightings by a linear classifier on the features of their spectra.

The fixed match is too blunt to choose among millions in crowded scans. No sighting is scored by
weights that were trained on its peptide, its decoy or its other forms.
"""

from collections.abc import Iterable

import numpy as np

from dia_plugins.arrays import Records
from dia_plugins.extraction.library import are_decoys
from dia_plugins.extraction.places import best_down_to_decoys
from dia_plugins.extraction.sightings import Described
from dia_plugins.scoring.classifier import Classifier
from dia_plugins.scoring.features import SPECTRAL_FEATURES, feature_named
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.table import FeatureTable
from dia_plugins.scoring.training import train

_FEATURES = tuple(map(feature_named, SPECTRAL_FEATURES))
_MIN_DECOYS, _DECOYS_PER_TARGET = 3000, 0.4  # of a run, to train on
_PER_SD = 3.0  # of the best decoys, which gives scores about the scale of the match


def train_ranking(runs: Iterable[Described], seed: int) -> Classifier:
    """On the best matches of each run, among which true and false ones are both common."""
    samples = []
    for run in runs:
        rows = best_down_to_decoys(run.sightings, _MIN_DECOYS, _DECOYS_PER_TARGET)
        samples.append(run.take(rows))
    return train(_table(Described.joined(samples)), ScoringSettings(seed=seed, classifier="linear"))


def ranked(classifier: Classifier, run: Described) -> Records:
    """The sightings, with the classifier's score."""
    sightings = run.sightings.copy()
    sightings["score"] = _PER_SD * classifier.scores(_table(run)).of_run
    return sightings


def _table(described: Described) -> FeatureTable:
    count = len(described.sightings)
    return FeatureTable(
        features=_FEATURES,
        values=described.features,
        is_searched=np.ones(count, bool),
        measurement=np.arange(count),
        is_decoy=are_decoys(described.sightings["number"]),
        family=described.family,
        likeness=described.sightings["time_s"],
    )
