"""Rank the hits of all runs, and find each precursor's consensus retention time.

The fixed match score alone cannot choose among millions of hits in crowded scans. No hit is
scored by weights that were trained on its peptide, its decoy or its other forms.
"""

from collections.abc import Iterable

import numpy as np

from dia_plugins.data.arrays import Bools, Ints, Records
from dia_plugins.data.tables import table_of
from dia_plugins.scoring.classifier import Classifier
from dia_plugins.scoring.features import SPECTRAL_FEATURES, FeatureTable, feature_named
from dia_plugins.scoring.settings import ScoringSettings
from dia_plugins.scoring.training import train
from dia_plugins.search import tuning
from dia_plugins.search.hits import HIT, HitFeatures
from dia_plugins.search.library import are_decoys

# Hits of one precursor at one common time, with the score and window of the best
CONSENSUS = np.dtype([*HIT.descr, ("support", float)])
_MAX_ROWS = 3_000_000

_FEATURES = tuple(map(feature_named, SPECTRAL_FEATURES))


def with_run(times: Records, hits: Records, same_time_s: float) -> Records:
    """Add a run. Only the best-supported times stay, so their number does not follow the runs."""
    columns = {name: hits[name] for name in HIT.names or ()}
    support = np.logaddexp(0, hits["score"].clip(-30)) ** 2
    rows = np.append(times, table_of(CONSENSUS, len(hits), **columns, support=support))
    rows = rows[np.lexsort((rows["time_s"], rows["number"]))]
    is_new = _starts(rows["number"]) | (np.diff(rows["time_s"], prepend=0) > same_time_s)
    cluster = is_new.cumsum() - 1
    merged = rows[np.lexsort((-rows["score"], cluster))[is_new]]
    merged["support"] = np.bincount(cluster, rows["support"])
    merged["time_s"] = np.bincount(cluster, rows["support"] * rows["time_s"]) / merged["support"]
    merged = merged[np.lexsort((-merged["support"], merged["number"]))]
    rank = np.arange(len(merged)) - merged["number"].searchsorted(merged["number"])
    kept = np.flatnonzero(rank < tuning.TIMES_KEPT)
    return merged[np.sort(kept[np.argsort(-merged["support"][kept], kind="stable")[:_MAX_ROWS]])]


def best_times(times: Records) -> Records:
    """One for each precursor, by number."""
    return times[_starts(times["number"])]


def shortlist(best: Records) -> Records:
    """An absent target is as likely to be kept as its decoy, so q-values among these are fair."""
    return best[best_down_to_decoys(best, tuning.MIN_DECOYS, tuning.DECOYS_PER_TARGET)]


def best_down_to_decoys(hits: Records, least: int, per_target: float) -> Ints:
    """The best rows, down to where the decoys number `least` and `per_target`; else all."""
    score = hits["score"]
    order = np.argsort(-score, kind="stable")
    decoys = are_decoys(hits["number"][order]).cumsum()
    is_enough = decoys >= np.maximum(per_target * (np.arange(1, len(order) + 1) - decoys), least)
    return np.flatnonzero(
        score >= (score[order[is_enough.argmax()]] if is_enough.any() else -np.inf)
    )


def _starts(number: Ints) -> Bools:
    return np.diff(number, prepend=-1) != 0


def train_ranking(runs: Iterable[HitFeatures], seed: int) -> Classifier:
    """On the best matches of each run, among which true and false ones are both common."""
    samples = []
    for run in runs:
        rows = best_down_to_decoys(
            run.hits, tuning.MIN_TRAINING_DECOYS, tuning.TRAINING_DECOYS_PER_TARGET
        )
        samples.append(run.take(rows))
    return train(
        _table(HitFeatures.joined(samples)), ScoringSettings(seed=seed, classifier="linear")
    )


def ranked(classifier: Classifier, run: HitFeatures) -> Records:
    """The hits, with the classifier's score."""
    hits = run.hits.copy()
    hits["score"] = tuning.PER_SD * classifier.scores(_table(run)).of_run
    return hits


def _table(described: HitFeatures) -> FeatureTable:
    count = len(described.hits)
    return FeatureTable(
        features=_FEATURES,
        values=described.features,
        is_independent=np.ones(count, bool),
        measurement=np.arange(count),
        is_decoy=are_decoys(described.hits["number"]),
        family=described.family,
        likeness=described.hits["time_s"],
    )
